import * as z from "zod";
import { studySchema } from "../config/keys.js";
import { DEFAULT_RECIPE, parseRecipe, readRecipe } from "../config/recipe.js";
import type { RunOptions } from "../execution/events.js";
import type { paramsSchema } from "../quantization/config/params.js";
import { buildModel, type QuantizeResult } from "../tools/build-model.js";
import { InputError } from "../util/errors.js";
import { isObject } from "../util/json.js";
import { firstProblem, knownKeys } from "../util/validation.js";
import { withCancellation } from "./abort.js";

const { calib_data, preprocess, image, batch_size, seed, runtime } = studySchema.shape;

const optionsSchema = knownKeys({
  model_input: z.string("expected the path of the float model"),
  output: z.string("expected the path to write the model to"),
  params: z.unknown().optional(),
  ...{ calib_data, preprocess, image, batch_size, seed, runtime },
});

/**
 * The options of {@link quantize}. `model_input` is the float model's path, and `output` the path to write to.
 * `calib_data`, `preprocess`, `image`, `batch_size`, `seed` and `runtime` mean what they do in a study file.
 */
export interface QuantizeOptions extends Omit<z.input<typeof optionsSchema>, "params">, RunOptions {
  /**
   * One trial's parameters, or the path or content of a recipe (`best_params.json`), whose settings the other options
   * override. Default: uint8 activations and per-channel int8 weights.
   */
  params?: z.input<typeof paramsSchema> | Record<string, unknown> | string | null;
}

/**
 * Quantizes a model with one set of parameters, without searching, and writes it to `output`.
 *
 * @throws {@link InputError} if an option, the model or the data is invalid.
 * @example
 * const { size_bytes } = await quantize({ model_input: "model.onnx", calib_data: "calib.npz", output: "int8.onnx" });
 */
export async function quantize(options: QuantizeOptions): Promise<QuantizeResult> {
  if (!isObject(options)) throw new InputError("quantize takes an object, such as {model_input, calib_data, output}.");
  const { signal, onProgress, ...keys } = options;
  const parsed = optionsSchema.safeParse(keys);
  if (!parsed.success) {
    const { path, message } = firstProblem(parsed.error);
    throw new InputError(`${path.join(".")}: ${message}`);
  }
  const { model_input, output, calib_data, params = DEFAULT_RECIPE, ...overrides } = parsed.data;
  const base = typeof params === "string" ? readRecipe(params) : parseRecipe(params ?? { params }, () => "params");
  const recipe = {
    ...base,
    ...Object.fromEntries(Object.entries(overrides).filter(([, value]) => value !== undefined)),
  };
  const request = { model_input, output, calib_data, recipe, place: String };
  return withCancellation({ signal, onProgress }, (run) => buildModel(request, run));
}
