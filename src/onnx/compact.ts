// Makes a model's file smaller without changing what it computes. The saving matters for small models.

import { allGraphs, cloneModel, type Graph, isOp, type Model, type Node, removeUnused, uniqueNamer } from "./graph.js";

/** The defaults of convolution and pooling attributes, which are the same along every axis. */
const WINDOW_DEFAULTS: Record<string, number> = { dilations: 1, strides: 1, pads: 0, group: 1 };

function dropDefaults(node: Node): void {
  if (!isOp(node, "Conv", "ConvTranspose", "MaxPool", "AveragePool")) return;
  for (const [name, usual] of Object.entries(WINDOW_DEFAULTS)) {
    const value = node.attributes[name]?.value;
    if (value !== undefined && [value].flat().every((item) => item === usual)) delete node.attributes[name];
  }
}

/** Drops zero points of 0 from a weight-only model. Only integer kernels need them, and such a model uses none. */
function dropZeroPoints(graph: Graph): void {
  if (graph.nodes.some((node) => isOp(node, "QuantizeLinear"))) return;
  for (const node of graph.nodes.filter((each) => isOp(each, "DequantizeLinear"))) {
    const zeroPoints = graph.initializers.get(node.inputs[2]);
    if (zeroPoints && !(zeroPoints.data as Uint8Array).some(Boolean)) node.inputs.length = 2;
  }
  removeUnused(graph);
}

/** Gives inner tensors very short names, and drops the names of all nodes except the layers with weights. */
function shortenNames(root: Graph): void {
  const kept = ["", ...[...root.inputs, ...(root.optionalInputs ?? []), ...root.outputs].map(({ name }) => name)];
  const unique = uniqueNamer(kept);
  const names = new Map(kept.map((name) => [name, name]));
  const shorten = (name: string): string => {
    if (!names.has(name)) names.set(name, unique(`_${(names.size - kept.length).toString(36)}`));
    return names.get(name) as string;
  };
  for (const graph of allGraphs(root)) {
    graph.initializers = new Map([...graph.initializers].map(([name, tensor]) => [shorten(name), tensor]));
    for (const info of [...graph.inputs, ...graph.outputs]) info.name = shorten(info.name);
    for (const node of graph.nodes) {
      node.inputs = node.inputs.map(shorten);
      node.outputs = node.outputs.map(shorten);
      if (!isOp(node, "Conv", "ConvTranspose", "Gemm", "MatMul", "Gather")) node.name = "";
    }
  }
}

export function compactModel(source: Model): Model {
  const model = cloneModel(source);
  for (const graph of allGraphs(model.graph)) graph.nodes.forEach(dropDefaults);
  dropZeroPoints(model.graph);
  shortenNames(model.graph);
  return model;
}
