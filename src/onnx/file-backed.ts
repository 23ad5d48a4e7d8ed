// Models whose large weights stay in files, so that threads and sessions share the system's one cached copy of them.

import { randomUUID } from "node:crypto";
import { realpathSync } from "node:fs";
import { basename, dirname, isAbsolute, relative, sep } from "node:path";
import { type FileRange, writeAtomically } from "../util/files.js";
import { decodeModel } from "./decode.js";
import { type ExternalDataInfo, encodeModel } from "./encode.js";
import type { Model } from "./graph.js";
import { byteLengthOf, derivationOf, fileRangeOf, fileTensor, SMALLEST_LAZY_BYTES } from "./lazy-tensor.js";
import { readSkeleton } from "./skeleton.js";
import { bytesOf, type Tensor } from "./tensor.js";

/** Opens a model that is in one file, without reading its weights. The file must not change while they are in use. */
export function openModel(file: string): Model {
  const path = realpathSync(file);
  return decodeModel(readSkeleton(path), ({ location, offset, length }, type, dims) => {
    if (location !== basename(path)) throw new Error(`its weights are in another file, "${location}"`);
    return fileTensor(type, dims, { path, offset, length });
  });
}

function commonFolder(paths: readonly string[]): string | undefined {
  let folder = dirname(paths[0]);
  for (const path of paths) {
    // On Windows, two drives have no folder in common.
    if (isAbsolute(relative(folder, path))) return undefined;
    while (relative(folder, path).split(sep)[0] === "..") folder = dirname(folder);
  }
  return folder;
}

export interface ReferringModel {
  bytes: Uint8Array;
  /** Where the locations of the external data start from. */
  folder?: string;
  /** A file of external data that the caller removes when it is done with the model. */
  temporary?: string;
}

/** Encodes a model with references to its weights' files. Weights that are computed from those get a file beside them. */
export function encodeWithReferences(source: Model): ReferringModel {
  const sourceRangeOf = (tensor: Tensor): FileRange | undefined =>
    fileRangeOf(tensor) ? undefined : fileRangeOf(derivationOf(tensor).root);
  const beside = [...source.graph.initializers.values()].map(sourceRangeOf).find(Boolean);
  const temporary = beside && `${beside.path}.${randomUUID()}.partial`;
  const model = temporary
    ? moveWeights(source, temporary, (tensor) => sourceRangeOf(tensor) !== undefined, { sync: false })
    : source;
  const stored = [...model.graph.initializers.values()].filter(fileRangeOf);
  const ranges = stored.map(fileRangeOf) as FileRange[];
  const folder = stored.length > 0 ? commonFolder([...new Set(ranges.map(({ path }) => path))]) : undefined;
  if (!folder) return { bytes: encodeModel(model), temporary };
  const external = new Map<Tensor, ExternalDataInfo>(
    ranges.map(({ path, offset, length }, at) => [stored[at], { location: relative(folder, path), offset, length }]),
  );
  return { bytes: encodeModel(model, external), folder, temporary };
}

/** A model without its large weights, as plain data that can be cached. It names no path, so it outlives a process. */
export interface DetachedModel {
  /** Each large weight is an empty stand-in. */
  model: Model;
  /** For each stand-in, where its weight lies: in the model's original file, or in the file of new weights. */
  places: Map<Tensor, { original: boolean; offset: number; length: number }>;
}

/** The runtime's SIMD kernels read mapped weights fastest at multiples of this. */
const ALIGNMENT = 64;

function replaceInitializers(model: Model, replace: (tensor: Tensor) => Tensor): Model {
  // Two names for one tensor must still share it, as it is then stored once.
  const replaced = new Map([...new Set(model.graph.initializers.values())].map((tensor) => [tensor, replace(tensor)]));
  const entries = [...model.graph.initializers].map(
    ([name, tensor]) => [name, replaced.get(tensor) as Tensor] as const,
  );
  return { ...model, graph: { ...model.graph, initializers: new Map(entries) } };
}

/** Writes the chosen weights to a file, one at a time, and returns the model that reads them from there. */
function moveWeights(model: Model, path: string, chosen: (tensor: Tensor) => boolean, options = { sync: true }): Model {
  const moved: Tensor[] = [];
  const paddingOf = (length: number): number => -length & (ALIGNMENT - 1);
  let size = 0;
  const result = replaceInitializers(model, (tensor) => {
    if (!chosen(tensor)) return tensor;
    const range = { path, offset: size, length: byteLengthOf(tensor) };
    moved.push(tensor);
    size += range.length + paddingOf(range.length);
    return fileTensor(tensor.type, tensor.dims, range);
  });
  function* contents(): Generator<Uint8Array> {
    for (const tensor of moved) yield* [bytesOf(tensor), new Uint8Array(paddingOf(byteLengthOf(tensor)))];
  }
  writeAtomically(path, contents(), options);
  return result;
}

/** Writes to `weightsPath` the large weights that are not in the file that the model was opened from. */
export function detachWeights(source: Model, weightsPath: string): DetachedModel {
  const isNew = (tensor: Tensor): boolean =>
    !fileRangeOf(tensor) && tensor.type !== "string" && byteLengthOf(tensor) >= SMALLEST_LAZY_BYTES;
  const places: DetachedModel["places"] = new Map();
  const model = replaceInitializers(moveWeights(source, weightsPath, isNew), (tensor) => {
    const range = fileRangeOf(tensor);
    if (!range) return tensor;
    const standIn = { type: tensor.type, dims: tensor.dims, data: new Uint8Array() };
    places.set(standIn, { original: range.path !== weightsPath, offset: range.offset, length: range.length });
    return standIn;
  });
  return { model, places };
}

/** Undoes `detachWeights`. `originalPath` is needed if the model came from `openModel`. */
export function attachWeights({ model, places }: DetachedModel, weightsPath: string, originalPath?: string): Model {
  const [added, opened] = [realpathSync(weightsPath), originalPath && realpathSync(originalPath)];
  return replaceInitializers(model, (tensor) => {
    const place = places.get(tensor);
    if (!place) return tensor;
    const { original, offset, length } = place;
    return fileTensor(tensor.type, tensor.dims, { path: original ? (opened as string) : added, offset, length });
  });
}
