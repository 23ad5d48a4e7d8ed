import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Batch } from "../../src/data/core/dataset.js";
import { type OpenOptions, openData } from "../../src/data/open.js";
import { type DataSource, type PackOptions, packData } from "../../src/data/pack.js";
import type { Dimension, ValueInfo } from "../../src/onnx/graph.js";
import { type ElementType, numbersOf, type Tensor } from "../../src/onnx/tensor.js";
import { InputError } from "../../src/util/errors.js";
import { scratchFolder } from "./scratch.js";

export const dataFixture = (name: string) => fileURLToPath(new URL(`../fixtures/data/${name}`, import.meta.url));

export const range = (length: number, first = 0) => Array.from({ length }, (_, at) => first + at);

export function input(name: string, shape: Dimension[], type: ElementType = "float32"): ValueInfo {
  return { name, shape, type };
}

/** Writes a file, with its folders, and returns its path. */
export function fileWith(name: string, content: string | Uint8Array, folder = scratchFolder()) {
  const path = join(folder, name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
  return path;
}

type Options = Partial<PackOptions & OpenOptions>;

/** Packs data and reads all of it back. */
export async function loadData(source: DataSource, inputs: ValueInfo[], options: Options = {}) {
  const packed = await packData(source, { inputs, directory: scratchFolder(), role: "calib_data", ...options });
  const data = openData(packed.path, { inputs, batchSize: 1000, ...options });
  const batches: Batch[] = range(data.batchCount).map(data.batch);
  const extras = batches.map((batch) => batch.extras ?? {});
  data.close();
  const feeds = (name: string): Tensor[] => batches.map((batch) => batch.feeds[name]);
  return {
    ...packed,
    batches,
    extras,
    labels: batches.flatMap(({ labels }) => [...(labels ?? [])]),
    values: (name = inputs[0].name) => feeds(name).flatMap(numbersOf),
    shapes: (name = inputs[0].name) => feeds(name).map(({ dims }) => dims),
  };
}

/** The message of the InputError that the data must cause. */
export async function dataRefusal(source: DataSource, inputs: ValueInfo[], options: Options = {}) {
  try {
    await loadData(source, inputs, options);
  } catch (error) {
    if (error instanceof InputError) return error.message;
    throw error;
  }
  throw new Error("The data was accepted.");
}
