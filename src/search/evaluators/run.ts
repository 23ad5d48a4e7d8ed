import { stripVTControlCharacters } from "node:util";
import { InputError } from "../../common/errors.js";
import { packagePath } from "../../common/files.js";
import type { Evaluation } from "../trial/job.js";
import { callEvaluator, evaluationOf, type Subject } from "./call.js";
import type { Evaluator } from "./evaluator.js";
import type { ModuleReply, ModuleRequest } from "./module-process.js";
import { type Ending, runProcess } from "./process.js";

const PLACEHOLDER = "{model}";
/** Not the tail of 0,93 or 93/100, which would be misread. */
const LAST_NUMBER =
  /(?<![\w.]|\d[,/]|\d \/ )[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)(?=\s*(?:%|[a-zµ]{1,3})?\.?$)/i;

function failureOf({ failure = "exited without a score", stderr }: Ending): Error {
  const lastWords = stderr.trim().split("\n").slice(-5).join("\n").slice(-600);
  return new Error(`the evaluator ${failure}${lastWords && `: ${lastWords}`}`);
}

/** The last line is a JSON object with a `value`, or ends in a number: `0.93`, `accuracy: 0.93`, `4.2 ms`. */
export function scoreInOutput(stdout: string): Evaluation {
  const line =
    stripVTControlCharacters(stdout)
      .replaceAll("\u2212", "-")
      .trim()
      .split(/[\r\n]/)
      .at(-1)
      ?.trim() ?? "";
  const refuse = (): never => {
    throw new Error(
      `the evaluator must print its score last, such as 0.93, but its last line was ${JSON.stringify(line.slice(-200))}`,
    );
  };
  if (!line.startsWith("{")) return evaluationOf(Number(LAST_NUMBER.exec(line.slice(-200))?.[0] ?? refuse()));
  let parsed: unknown;
  try {
    parsed = JSON.parse(line);
  } catch {
    refuse();
  }
  return evaluationOf(parsed);
}

async function runCommand(
  words: string[],
  folder: string,
  modelPath: string,
  signal?: AbortSignal,
): Promise<Evaluation> {
  const placed = words.some((word) => word.includes(PLACEHOLDER));
  const command = placed ? words.map((word) => word.replaceAll(PLACEHOLDER, () => modelPath)) : [...words, modelPath];
  const ending = await runProcess({ command, folder, signal });
  if (ending.failure) throw failureOf(ending);
  return scoreInOutput(ending.stdout);
}

async function runModule(message: ModuleRequest, signal?: AbortSignal): Promise<Evaluation> {
  const command = [process.execPath, packagePath("dist/search/evaluators/module-process.js")];
  const ending = await runProcess({ command, message, signal });
  const reply = ending.reply as ModuleReply | undefined;
  if (!reply) throw failureOf(ending);
  if ("error" in reply) throw reply.unusable ? new InputError(reply.error) : new Error(reply.error);
  return reply;
}

/** Modules and commands run in a process of their own, where `signal` can really end them. */
export function runEvaluator(evaluator: Evaluator, subject: Subject, signal?: AbortSignal): Promise<Evaluation> {
  if (typeof evaluator === "function") return callEvaluator(evaluator, subject, signal);
  if ("module" in evaluator) return runModule({ module: evaluator.module, subject }, signal);
  return runCommand(evaluator.command, evaluator.folder, subject.modelPath, signal);
}
