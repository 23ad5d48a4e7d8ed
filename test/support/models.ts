import { type Dataset, withBatchCache } from "../../src/data/core/dataset.js";
import { createNode, type Dimension, type Model, type Node, type ValueInfo } from "../../src/onnx/graph.js";
import { elementCount, floatTensor, type Tensor } from "../../src/onnx/tensor.js";
import { type SessionOptions, type Tensors, withSession } from "../../src/runtime/session.js";
import { createRandom } from "../../src/util/random.js";

/** Normal values, the same for the same seed. */
export function randomTensor(dims: number[], seed: string | number = 0, deviation = 1, mean = 0) {
  const random = createRandom(seed);
  const normal = () => Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
  return floatTensor(
    Float32Array.from({ length: elementCount(dims) }, () => mean + deviation * normal()),
    dims,
  );
}

/** A node named after its output. */
export function node(op: string, inputs: string[], output: string, attributes: Node["attributes"] = {}) {
  return createNode(op, inputs, [output], attributes, output);
}

export function buildModel(parts: {
  inputs: Record<string, Dimension[] | Omit<ValueInfo, "name">>;
  nodes: Node[];
  constants?: Record<string, Tensor>;
  /** The last node's output by default. */
  outputs?: string[];
  opset?: number;
}): Model {
  const inputs = Object.entries(parts.inputs).map(
    ([name, info]): ValueInfo => (Array.isArray(info) ? { name, type: "float32", shape: info } : { name, ...info }),
  );
  const outputs = (parts.outputs ?? parts.nodes[parts.nodes.length - 1].outputs).map((name) => ({ name }));
  const initializers = new Map(Object.entries(parts.constants ?? {}));
  const graph = { name: "test", nodes: parts.nodes, initializers, inputs, outputs };
  return { graph, opset: parts.opset ?? 21, domains: {}, metadata: {}, functions: [] };
}

export function runModel(model: Model | Uint8Array | string, feeds: Tensors, options: SessionOptions = {}) {
  return withSession(model, options, (session) => session.run(feeds));
}

export function sqnr(exact: Tensor, rounded: Tensor) {
  let signal = 0;
  let noise = 0;
  for (let at = 0; at < exact.data.length; at++) {
    signal += Number(exact.data[at]) ** 2;
    noise += (Number(exact.data[at]) - Number(rounded.data[at])) ** 2;
  }
  return 10 * Math.log10(signal / noise);
}

/** A dataset of ready-made batches. */
export function datasetOf(batches: Tensors[]): Dataset {
  const sizeOf = (feeds: Tensors) => Object.values(feeds)[0].dims[0] ?? 1;
  const data: Dataset = {
    samples: batches.reduce((sum, feeds) => sum + sizeOf(feeds), 0),
    batchCount: batches.length,
    hasLabels: false,
    batch: (index) => ({ feeds: batches[index], size: sizeOf(batches[index]), rows: sizeOf(batches[index]) }),
    close() {},
  };
  // A reader frees a batch that is not cached, and tests read theirs again.
  return withBatchCache(data, Infinity);
}
