import { accessSync, constants, readFileSync, statSync } from "node:fs";
import { basename, delimiter, resolve } from "node:path";
import { InputError } from "../../common/errors.js";
import { hashBytes, hashJson } from "../../common/hash.js";
import type { Evaluator } from "./evaluator.js";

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

/** Changes when the evaluator's own code or arguments do. What that code imports is not followed. */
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
