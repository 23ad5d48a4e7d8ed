import { allGraphs, cloneModel, isOp, type Model, uniqueNamer } from "../../onnx/graph.js";

/** Gives inner tensors names of a letter or two, and drops node names except the layers'. On a small model, it shows. */
export function shortenNames(source: Model): Model {
  const model = cloneModel(source);
  const kept = ["", ...[...model.graph.inputs, ...model.graph.outputs].map(({ name }) => name)];
  const unique = uniqueNamer(kept);
  const names = new Map(kept.map((name) => [name, name]));
  const shorten = (name: string): string => {
    if (!names.has(name)) names.set(name, unique(`_${(names.size - kept.length).toString(36)}`));
    return names.get(name) as string;
  };
  for (const graph of allGraphs(model.graph)) {
    graph.initializers = new Map([...graph.initializers].map(([name, tensor]) => [shorten(name), tensor]));
    for (const info of [...graph.inputs, ...graph.outputs]) info.name = shorten(info.name);
    for (const node of graph.nodes) {
      node.inputs = node.inputs.map(shorten);
      node.outputs = node.outputs.map(shorten);
      if (!isOp(node, "Conv", "ConvTranspose", "Gemm", "MatMul", "Gather")) node.name = "";
    }
  }
  return model;
}
