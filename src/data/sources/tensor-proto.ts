// ONNX's own test data: a folder for each batch, such as test_data_set_0/, with a TensorProto file for each input.

import { readFileSync } from "node:fs";
import { basename, dirname } from "node:path";
import { decodeTensorFile } from "../../onnx/decode.js";
import { stringsIn } from "../../onnx/strings.js";
import { byteCount, type Tensor } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { unreadable } from "../../util/text-file.js";
import { counted, someOf } from "../../util/words.js";
import { isNumberType, numberArray, type Part, type SourceArray, textArray } from "../core/array.js";
import type { SourceContext } from "../reading/source.js";

interface TensorFile {
  path: string;
  /** The name in the file, which is often empty. */
  name: string;
  array: SourceArray;
}

export function isInputTensor(path: string): boolean {
  return /^input.*\.pb$/i.test(basename(path));
}

export async function* readTensorFile(path: string, context: SourceContext): AsyncGenerator<Part> {
  const fix = `Give its folder, ${dirname(path)}.`;
  if (/^output_\d+\.pb$/i.test(basename(path))) throw new InputError(`${path} holds an output, not an input. ${fix}`);
  if (context.inputs.length > 1) {
    throw new InputError(`${path} holds one tensor, but the model has ${context.inputs.length} inputs. ${fix}`);
  }
  yield { origin: path, arrays: new Map([[context.inputs[0].name, readTensor(path).array]]) };
}

/** Reads the input files `paths`, which are in natural order, as a batch for each folder. */
export function* readTestDataSets(paths: string[], context: SourceContext): Generator<Part> {
  const sets = new Map<string, string[]>();
  for (const path of paths) sets.set(dirname(path), [...(sets.get(dirname(path)) ?? []), path]);
  for (const [folder, files] of sets) yield* partsOfSet(folder, files.map(readTensor), context);
}

function partsOfSet(origin: string, files: TensorFile[], { inputs, notes }: SourceContext): Part[] {
  if (inputs.length === 1 && files.every(({ name }) => name === files[0].name)) {
    if (files.length > 1) notes.add("The model has one input, so each input file is read as a batch.");
    return files.map(({ path, array }) => ({ origin: path, arrays: new Map([[inputs[0].name, array]]) }));
  }
  const names = inputs.map(({ name }) => name);
  if (names.every((name) => files.some((file) => file.name === name))) {
    const named = files.map(({ path, name, array }) => [name || basename(path), array] as const);
    return [{ origin, arrays: new Map(named) }];
  }
  const wanted = someOf(names.map((name) => `"${name}"`));
  if (files.length !== names.length) {
    const found = `${origin} holds ${counted(files.length, "input file")}`;
    throw new InputError(
      `${found}, but the model has ${counted(names.length, "input")}: ${wanted}. Give one for each.`,
    );
  }
  const free = names.filter((name) => !files.some((file) => file.name === name));
  notes.add(`The input files aren't all named after the inputs, so the others are matched by position: ${wanted}.`);
  const arrays = files.map(({ name, array }) => [names.includes(name) ? name : (free.shift() ?? name), array] as const);
  return [{ origin, arrays: new Map(arrays) }];
}

function readTensor(path: string): TensorFile {
  const { name, tensor } = decoded(path);
  const { type, dims, data } = tensor;
  if (type === "string") return { path, name, array: textArray(dims, stringsIn(tensor)) };
  if (!isNumberType(type)) throw new InputError(`${path} holds ${type}, which can't be fed. Save it as float32.`);
  if (data.byteLength !== byteCount(type, dims)) throw notATensor(path);
  return { path, name, array: numberArray(type, dims, data) };
}

function decoded(path: string): { name: string; tensor: Tensor } {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw unreadable(path, error);
  }
  try {
    return decodeTensorFile(bytes);
  } catch {
    throw notATensor(path);
  }
}

function notATensor(path: string): InputError {
  return new InputError(
    `${path} isn't a whole ONNX tensor. Copy it again, or save numpy_helper.from_array(x).SerializeToString() to it.`,
  );
}
