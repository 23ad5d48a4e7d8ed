import { basename } from "node:path";
import { writeAtomically } from "../common/files.js";
import { type ExternalPlace, encodeModel } from "./encode.js";
import type { Model } from "./graph.js";
import { bytesOf, type Tensor } from "./tensor.js";

/** Shapes and axes must stay in the model, where shape inference can read them. */
const SMALLEST_EXTERNAL_BYTES = 1024;
const ALIGNMENT = 64;

/** Returns the bytes written. With `externalData`, weights go to `<file name>.data` beside the model. */
export function saveModel(model: Model, path: string, options: { externalData?: boolean } = {}): number {
  const places = new Map<Tensor, ExternalPlace>();
  let dataBytes = 0;
  for (const tensor of options.externalData ? model.graph.initializers.values() : []) {
    const length = tensor.data.byteLength;
    if (length < SMALLEST_EXTERNAL_BYTES || tensor.type === "string" || places.has(tensor)) continue;
    const offset = Math.ceil(dataBytes / ALIGNMENT) * ALIGNMENT;
    places.set(tensor, { location: `${basename(path)}.data`, offset, length });
    dataBytes = offset + length;
  }
  const encoded = encodeModel(model, places);
  if (options.externalData) {
    const data = new Uint8Array(dataBytes);
    for (const [tensor, { offset }] of places) data.set(bytesOf(tensor), offset);
    writeAtomically(`${path}.data`, data);
  }
  writeAtomically(path, encoded);
  return encoded.length + dataBytes;
}
