import { statSync } from "node:fs";
import { InputError } from "../common/errors.js";
import { type Source, sourceFromCode, sourceFromFile } from "../search/config/source.js";
import { FLAG_NAMES, keysFromFlags } from "./study-flags.js";

export function sourceFromFlags(args: Record<string, unknown>, more: object = {}): Source {
  return sourceFromCode({ ...keysFromFlags(args), ...more }, FLAG_NAMES);
}

/** `target` is a study file or a model. Flags override the file. */
export function sourcesFor(target: string, args: Record<string, unknown>): Source[] {
  if (/\.(ya?ml|jsonc?|toml)$/i.test(target)) return [sourceFromFile(target), sourceFromFlags(args)];
  if (statSync(target, { throwIfNoEntry: false })?.isDirectory()) {
    throw new InputError(`${target} is a folder. Give a study file or a model; to continue a study, use resume.`);
  }
  if (args.calib === undefined && !/\.onnx$/i.test(target)) {
    throw new InputError(`${target}: expected a study file (.yaml, .json or .toml), or an .onnx model with --calib.`);
  }
  return [sourceFromFlags(args, { model_input: target })];
}
