// Rewrites the copy of a model that a session runs, so that its results can be compared. The saved model is untouched.

import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { decodeModel } from "../onnx/decode.js";
import { GRAPH, MODEL } from "../onnx/encode.js";
import { openModel } from "../onnx/file-backed.js";
import { allGraphs, type Graph, type Model } from "../onnx/graph.js";
import { withoutFunctions } from "../onnx/inline-functions.js";
import { readSkeleton } from "../onnx/skeleton.js";
import { noiseStreamsOf, withRepeatableNoise } from "./repeatable-noise.js";
import { withTensorOutputs } from "./tensor-outputs.js";

export type ModelSource = Model | Uint8Array | string;

export interface AdaptedModel {
  /** The models to try in turn. There are several if the type of the noise has to be guessed. */
  candidates: ModelSource[];
  /** The user's name for each output that was replaced. */
  outputNames: Map<string, string>;
}

const ADAPTED_OPS = ["RandomNormal", "RandomUniform", "Bernoulli", "Multinomial", "Dropout", "ZipMap", "Sequence"];

function* messagesIn(bytes: Uint8Array, wanted: number): Generator<Uint8Array> {
  for (const reader = new BinaryReader(bytes); reader.pos < reader.len; ) {
    const [field, wireType] = reader.tag();
    if (field === wanted && wireType === WireType.LengthDelimited) yield reader.bytes();
    else reader.skip(wireType);
  }
}

function mentionsAdaptedOp(bytes: Uint8Array): boolean {
  const nodes = [...messagesIn(bytes, MODEL.graph)].flatMap((graph) => [...messagesIn(graph, GRAPH.node)]);
  const text = Buffer.concat([...nodes, ...messagesIn(bytes, MODEL.function)]);
  return ADAPTED_OPS.some((op) => text.includes(op));
}

/** Decodes a model only if it may need rewriting, because decoding copies the weights. */
function decodedIfNeeded(source: ModelSource): Model | undefined {
  try {
    if (typeof source === "string") return mentionsAdaptedOp(readSkeleton(source)) ? openModel(source) : undefined;
    if (source instanceof Uint8Array) return mentionsAdaptedOp(source) ? decodeModel(source) : undefined;
    return source;
  } catch {
    // The runtime explains what is wrong with the file.
    return undefined;
  }
}

/** `whole` is the graph that the model's nodes were taken from, if it is a part of one. */
export function adaptModel(source: ModelSource, whole?: Graph): AdaptedModel {
  const decoded = decodedIfNeeded(source);
  if (!decoded) return { candidates: [source], outputNames: new Map() };
  const { model, names: outputNames } = withTensorOutputs(withoutFunctions(decoded));
  const streams = noiseStreamsOf(whole ?? model.graph);
  if (!allGraphs(model.graph).some(({ nodes }) => nodes.some((node) => streams.has(node)))) {
    return { candidates: [outputNames.size > 0 ? model : source], outputNames };
  }
  const types = ["float32", "float16", "float64"] as const;
  return { candidates: types.map((type) => withRepeatableNoise(model, streams, type)), outputNames };
}
