// Turns flags into sources of settings. Commands import this lazily, because it loads the study schema.

import { statSync } from "node:fs";
import { type ConfigSource, sourceFromCode, sourceFromFile } from "../../config/config-source.js";
import { studySchema } from "../../config/keys.js";
import type { Recipe } from "../../config/recipe.js";
import { InputError } from "../../util/errors.js";
import { firstProblem } from "../../util/validation.js";
import { FLAG_NAMES, keysFromFlags } from "./study-flags.js";

export function sourceFromFlags(args: Record<string, unknown>, more: object = {}): ConfigSource {
  return sourceFromCode({ ...keysFromFlags(args), ...more }, FLAG_NAMES);
}

/** Returns the sources of settings for `target`, which is a study file or a model. Flags override the file. */
export function sourcesFor(target: string, args: Record<string, unknown>): ConfigSource[] {
  if (/\.(ya?ml|jsonc?|toml|py)$/i.test(target)) return [sourceFromFile(target), sourceFromFlags(args)];
  if (statSync(target, { throwIfNoEntry: false })?.isDirectory()) {
    throw new InputError(`${target} is a folder. Give a study file or a model; to continue a study, use resume.`);
  }
  if (args.calib === undefined && !/\.onnx$/i.test(target)) {
    throw new InputError(
      `${target}: expected a study file (.yaml, .json, .toml or .py), or an .onnx model with --calib.`,
    );
  }
  return [sourceFromFlags(args, { model_input: target })];
}

/** Overrides a recipe's settings with the data flags and `--seed`, where they are given. */
export function withDataFlags(recipe: Recipe, args: Record<string, unknown>): Recipe {
  const source = sourceFromFlags(args);
  const parsed = studySchema.safeParse(source.keys);
  if (!parsed.success) {
    const { path, message } = firstProblem(parsed.error);
    throw new InputError(`${source.place(path)}: ${message}`);
  }
  const { preprocess, batch_size = recipe.batch_size, seed = recipe.seed, runtime = recipe.runtime } = parsed.data;
  const merged = preprocess ? { ...recipe.preprocess, ...preprocess } : recipe.preprocess;
  const columns = parsed.data.columns ? { ...recipe.columns, ...parsed.data.columns } : recipe.columns;
  return {
    ...recipe,
    preprocess: merged,
    columns,
    classes: parsed.data.classes ?? recipe.classes,
    batch_size,
    seed,
    runtime,
  };
}
