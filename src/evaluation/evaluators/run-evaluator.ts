// Checks, hashes and runs a custom evaluator of any kind: a function, a JavaScript module or a command.

import { accessSync, constants, readFileSync, statSync } from "node:fs";
import { basename, delimiter, resolve } from "node:path";
import { stripVTControlCharacters } from "node:util";
import { InputError } from "../../util/errors.js";
import { packagePath } from "../../util/files.js";
import { hashBytes, hashJson } from "../../util/hash.js";
import { type ProcessResult, runProcess } from "./child-process.js";
import { callEvaluator, type Evaluation, type Evaluator, type EvaluatorInput, evaluationOf } from "./evaluator.js";
import type { ModuleReply, ModuleRequest } from "./module-process.js";

const PLACEHOLDER = "{model}";
/** Matches the number that ends a line, but not the tail of "0,93" or "93/100", which would be misread. */
const LAST_NUMBER =
  /(?<![\w.]|\d[,/]|\d \/ )[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)(?=\s*(?:%|[a-zµ]{1,3})?\.?$)/i;

function failureOf({ failure = "exited without a score", stderr }: ProcessResult): Error {
  const stderrTail = stderr.trim().split("\n").slice(-5).join("\n").slice(-600);
  return new Error(`the evaluator ${failure}${stderrTail && `: ${stderrTail}`}`);
}

/** Reads the score from the last line: a JSON object with a `value`, or text like `accuracy: 0.93` or `4.2 ms`. */
export function scoreInOutput(stdout: string): Evaluation {
  const text = stripVTControlCharacters(stdout).replaceAll("\u2212", "-").trim();
  const line =
    text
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

async function runCommand(words: string[], folder: string, model: string, signal?: AbortSignal): Promise<Evaluation> {
  const placed = words.some((word) => word.includes(PLACEHOLDER));
  const command = placed ? words.map((word) => word.replaceAll(PLACEHOLDER, () => model)) : [...words, model];
  const result = await runProcess({ command, folder, signal });
  if (result.failure) throw failureOf(result);
  return scoreInOutput(result.stdout);
}

async function runModule(message: ModuleRequest, signal?: AbortSignal): Promise<Evaluation> {
  const command = [process.execPath, packagePath("dist/evaluation/evaluators/module-process.js")];
  const result = await runProcess({ command, message, signal });
  const reply = result.reply as ModuleReply | undefined;
  if (!reply) throw failureOf(result);
  if ("error" in reply) throw reply.unusable ? new InputError(reply.error) : new Error(reply.error);
  return reply;
}

/** Runs an evaluator. Modules and commands get a process of their own, so that `signal` can kill them. */
export function runEvaluator(evaluator: Evaluator, input: EvaluatorInput, signal?: AbortSignal): Promise<Evaluation> {
  if (typeof evaluator === "function") return callEvaluator(evaluator, input, signal);
  if ("module" in evaluator) return runModule({ module: evaluator.module, input }, signal);
  return runCommand(evaluator.command, evaluator.folder, input.modelPath, signal);
}

const SCRIPT = /\.(py|sh|[cm]?[jt]s|rb|pl|r)$/i;

const isFile = (path: string): boolean => statSync(path, { throwIfNoEntry: false })?.isFile() ?? false;

function isProgram(name: string, folder: string): boolean {
  const folders = /[/\\]/.test(name) ? [folder] : (process.env.PATH ?? "").split(delimiter);
  return folders.some((each) => {
    try {
      accessSync(resolve(folder, each, name), constants.X_OK);
      return isFile(resolve(folder, each, name));
    } catch {
      return false;
    }
  });
}

/** Throws if the evaluator cannot even be started. */
export function checkEvaluator(evaluator: Evaluator, place: string): void {
  if (typeof evaluator === "function") return;
  if ("module" in evaluator) {
    if (!isFile(evaluator.module)) throw new InputError(`${place}: there is no file ${evaluator.module}.`);
    if (SCRIPT.test(evaluator.module) && !/[jt]s$/i.test(evaluator.module)) {
      throw new InputError(
        `${place}: ${basename(evaluator.module)} is not a JavaScript module. Run it as a command, from a study ` +
          'file: search_evaluator: {command: ["python3", "score.py"]}.',
      );
    }
  } else if (process.platform !== "win32" && !isProgram(evaluator.command[0], evaluator.folder)) {
    throw new InputError(
      `${place}: "${evaluator.command[0]}" is not a program that can be run. No shell is used, so give the ` +
        'program and each argument as its own word: ["python3", "score.py"].',
    );
  }
}

/** A hash of the evaluator's own code and arguments. It does not cover what that code imports. */
export function evaluatorHash(evaluator: Evaluator): string {
  if (typeof evaluator === "function") return hashBytes(String(evaluator));
  if ("module" in evaluator) return hashBytes(readFileSync(evaluator.module));
  const contentOf = (word: string): string => {
    const path = resolve(evaluator.folder, word);
    return SCRIPT.test(word) && isFile(path) ? hashBytes(readFileSync(path)) : word;
  };
  const [program, ...words] = evaluator.command;
  return hashJson([basename(contentOf(program)), ...words.map(contentOf)]);
}
