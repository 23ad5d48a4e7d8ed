import { randomUUID } from "node:crypto";
import { pathToFileURL } from "node:url";
import { Cancelled, InputError, messageOf } from "../../common/errors.js";
import { isObject } from "../../common/json.js";
import { type Part, type SourceArray, UNNAMED } from "../array.js";
import { asSamples } from "../shapes.js";
import { arrayOf, isTensorLike } from "./js-value.js";
import type { SourceContext } from "./source.js";

export async function* readModule(path: string, context: SourceContext): AsyncGenerator<Part> {
  let exported: unknown;
  try {
    // A fresh instance each time: an exported generator can be read only once.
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
