import { InputError } from "../common/errors.js";
import { firstProblem } from "../common/schema.js";
import { studySchema } from "../search/config/keys.js";
import type { Recipe } from "../search/results/recipe.js";
import { sourceFromFlags } from "./sources.js";

/** The recipe with whichever of the data flags and `--seed` are given in place of its own settings. */
export function withDataFlags(recipe: Recipe, args: Record<string, unknown>): Recipe {
  const source = sourceFromFlags(args);
  const parsed = studySchema.safeParse(source.keys);
  if (!parsed.success) {
    const { path, message } = firstProblem(parsed.error);
    throw new InputError(`${source.place(path)}: ${message}`);
  }
  const { preprocess, batch_size = recipe.batch_size, seed = recipe.seed, runtime = recipe.runtime } = parsed.data;
  const merged = preprocess ? { ...recipe.preprocess, ...preprocess } : recipe.preprocess;
  return { ...recipe, preprocess: merged, batch_size, seed, runtime };
}
