import * as z from "zod";
import { columnOptionsSchema, imageOptionsSchema } from "../data/reading/source.js";
import { decodeModel } from "../onnx/decode.js";
import { saveModel } from "../onnx/encode.js";
import { parseParams } from "../quantization/config/scheme.js";
import { readDocument } from "../util/documents/document.js";
import { InputError } from "../util/errors.js";
import { writeAtomically } from "../util/files.js";
import { isObject, type JsonObject } from "../util/json.js";
import { firstProblem, knownKeys } from "../util/validation.js";
import { classListSchema, preprocessSchema } from "./keys.js";
import { normalizeCase } from "./search-space.js";

const recipeSchema = knownKeys({
  /** The trial's parameters, or null when the search returned the float model. */
  params: z.record(z.string(), z.json()).nullable(),
  preprocess: preprocessSchema.nullish(),
  image: imageOptionsSchema.optional(),
  columns: columnOptionsSchema.optional(),
  classes: z.union([z.string(), classListSchema]).optional(),
  batch_size: z.int().positive().optional(),
  seed: z.int().optional(),
  runtime: z.string().optional(),
  /** Hashes of the model and the calibration data that the search used. */
  model_hash: z.string().optional(),
  calib_hash: z.string().optional(),
});

/** The content of `best_params.json`. With the model and the calibration data, it rebuilds the same bytes. */
export type Recipe = z.output<typeof recipeSchema>;

/** Parses a whole recipe, or only a trial's parameters. `where` names the source of a key in messages. */
export function parseRecipe(value: unknown, where: (path: (string | number)[]) => string): Recipe {
  if (!isObject(value)) throw new InputError(`${where([])}: expected keys and values, as in a best_params.json.`);
  const parsed = recipeSchema.safeParse("params" in value ? value : { params: JSON.parse(JSON.stringify(value)) });
  if (!parsed.success) {
    const { path, message } = firstProblem(parsed.error);
    throw new InputError(`${where(path)}: ${path.join(".")}: ${message}`);
  }
  const params = normalizeCase(parsed.data.params) as JsonObject | null;
  if (params) parseParams(params, (path) => where("params" in value ? ["params", ...path] : path));
  return { ...parsed.data, params };
}

export function readRecipe(path: string): Recipe {
  const { value, where } = readDocument(path);
  return parseRecipe(value, where);
}

/** The recipe used when none is given. It is fast on CPUs, and gives the same results on all of them. */
export const DEFAULT_RECIPE: Recipe = {
  params: {
    activation: "UInt8Spec",
    weight: "Int8Spec",
    weight_params: { quant_granularity: "Channel", reduce_range: "pairs" },
  },
};

/** Writes a built model, with external data if its parameters ask for that, and returns its size on disk. */
export function writeModel(path: string, bytes: Uint8Array, params: JsonObject | null): number {
  if (params?.use_external_data_format) return saveModel(decodeModel(bytes), path, { externalData: true });
  writeAtomically(path, bytes);
  return bytes.length;
}
