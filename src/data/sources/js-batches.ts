// Reads batches that JavaScript code provides, either as a module's default export or through the library.

import { randomUUID } from "node:crypto";
import { pathToFileURL } from "node:url";
import { elementCount, type TensorData } from "../../onnx/tensor.js";
import { Cancelled, InputError, messageOf } from "../../util/errors.js";
import { isObject } from "../../util/json.js";
import {
  isNumberType,
  numberArray,
  type Part,
  type SourceArray,
  showShape,
  textArray,
  UNNAMED,
  untypedArray,
} from "../core/array.js";
import { asSamples } from "../core/shapes.js";
import type { SourceContext } from "../reading/source.js";

export async function* readModule(path: string, context: SourceContext): AsyncGenerator<Part> {
  let exported: unknown;
  try {
    // The query string forces a fresh import, because an exported generator can be read only once.
    exported = (await import(`${pathToFileURL(path).href}?${randomUUID()}`)).default;
  } catch (error) {
    throw new InputError(`${path} can't be loaded: ${messageOf(error)}`, { cause: error });
  }
  if (exported === undefined) {
    throw new InputError(`${path} has no default export. Write: export default function* () { yield batch; }`);
  }
  yield* readBatches(exported, path, context);
}

export async function* readBatches(source: unknown, origin: string, context: SourceContext): AsyncGenerator<Part> {
  let number = 0;
  for await (const batch of batchesOf(source, origin, context)) {
    yield partOf(batch, `${origin}, batch ${number++}`, context);
  }
}

async function* batchesOf(source: unknown, origin: string, { inputs, role }: SourceContext): AsyncGenerator<unknown> {
  let count = 0;
  try {
    const batches = await (typeof source === "function" ? source({ inputs: structuredClone(inputs), role }) : source);
    if (!isIterable(batches)) {
      throw new InputError(`${origin} must give batches: an array or generator of them, or a function returning one.`);
    }
    for await (const batch of batches) {
      yield batch;
      count++;
    }
  } catch (error) {
    if (error instanceof InputError || error instanceof Cancelled) throw error;
    throw new InputError(`${origin} failed while making batch ${count}: ${messageOf(error)}`, { cause: error });
  }
}

function isIterable(value: unknown): value is Iterable<unknown> | AsyncIterable<unknown> {
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return false;
  return Symbol.iterator in value || Symbol.asyncIterator in value;
}

function partOf(batch: unknown, origin: string, { inputs }: SourceContext): Part {
  const named = batch instanceof Map ? Object.fromEntries(batch) : batch;
  const isBare = !isObject(named) || ArrayBuffer.isView(named) || isTensorLike(named);
  const arrays = new Map<string, SourceArray>();
  const unreadable = new Map<string, string>();
  for (const [name, value] of isBare ? [[UNNAMED, named] as const] : Object.entries(named)) {
    if (value === undefined && !isBare) continue;
    const array = arrayOf(value);
    if (typeof array === "string") {
      if (isBare) throw new InputError(`${origin} can't be used: ${array}.`);
      unreadable.set(name, array);
      continue;
    }
    // A typed array has no shape of its own, so it takes the input's.
    const input = isBare ? inputs[0] : inputs.find((each) => each.name === name);
    const shaped = input && ArrayBuffer.isView(value) ? asSamples(array, input, inputs) : undefined;
    arrays.set(name, shaped ?? array);
  }
  return { origin, arrays, unreadable };
}

const MAX_AXES = 32;
const FORMS = "Give { data, dims }, a typed array or nested arrays";

function isTensorLike(value: unknown): value is Record<string, unknown> {
  if (!isObject(value) || !("data" in value)) return false;
  const dims = value.dims ?? value.shape;
  return Array.isArray(dims) && dims.every((size) => typeof size === "number");
}

/** Converts a JavaScript value to an array. If it can't, it returns the reason as a string. */
function arrayOf(value: unknown): SourceArray | string {
  if (!isTensorLike(value)) return ArrayBuffer.isView(value) ? typedArray(value) : nestedArray(value);
  const dims = [...((value.dims ?? value.shape) as number[])];
  const { data, type } = value;
  if (type !== undefined && type !== "string" && !isNumberType(type)) {
    return `its type ${JSON.stringify(String(type))} isn't supported. Give float32`;
  }
  const array = ArrayBuffer.isView(data) ? typedArray(data) : nestedArray(data);
  if (typeof array === "string") return array;
  if (!dims.every((size) => Number.isInteger(size) && size >= 0) || elementCount(dims) !== elementCount(array.dims)) {
    return `its ${elementCount(array.dims)} values don't make the shape ${showShape(dims)}. Correct its dims`;
  }
  // JavaScript has no typed arrays for float16 and bool, so tensors keep their bits in integer arrays.
  const isBits = (type === "float16" && array.type === "uint16") || (type === "bool" && array.type === "uint8");
  return { ...array, dims, type: isBits ? type : array.type };
}

function typedArray(view: ArrayBufferView): SourceArray | string {
  const tag = String(Reflect.get(view, Symbol.toStringTag));
  const type = tag.replace(/Big|Clamped|Array/g, "").toLowerCase();
  const data = view as TensorData;
  return isNumberType(type) ? numberArray(type, [data.length], data) : `it is a ${tag}. ${FORMS}`;
}

function isList(value: unknown): value is ArrayLike<unknown> {
  return Array.isArray(value) || (ArrayBuffer.isView(value) && "length" in value);
}

function nestedArray(root: unknown): SourceArray | string {
  const dims: number[] = [];
  for (let value = root; isList(value) && dims.length < MAX_AXES; value = value[0]) dims.push(value.length);
  const leaves: unknown[] = [];
  const collect = (value: unknown, axis: number): boolean => {
    if (axis === dims.length) return !isList(value) && leaves.push(value) > 0;
    if (!isList(value) || value.length !== dims[axis]) return false;
    for (let at = 0; at < value.length; at++) if (!collect(value[at], axis + 1)) return false;
    return true;
  };
  if (!collect(root, 0)) return "its rows differ in length. Pad them, or yield each length as a batch of its own";

  if (leaves.length && leaves.every((leaf) => typeof leaf === "string")) return textArray(dims, leaves);
  if (leaves.every((leaf): leaf is bigint => typeof leaf === "bigint" && BigInt.asIntN(64, leaf) === leaf)) {
    return numberArray("int64", dims, BigInt64Array.from(leaves));
  }
  const odd = leaves.findIndex((leaf) => !["number", "boolean", "bigint"].includes(typeof leaf));
  if (odd < 0) return untypedArray(dims, Float64Array.from(leaves, Number));
  const found = leaves[odd] === null || leaves[odd] === undefined ? leaves[odd] : `a JavaScript ${typeof leaves[odd]}`;
  return `it has ${found} where a number should be. ${FORMS}`;
}
