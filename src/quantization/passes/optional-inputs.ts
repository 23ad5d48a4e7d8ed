// An input that has an initializer may be fed, and the initializer is its default. Such an input must not be folded as
// a constant. Some exporters list every weight in this way, though, and those must be constants to be quantized.

import { allGraphs, createNode, type Graph, isOp, type Node, tensorNamer } from "../../onnx/graph.js";
import { nameNodes } from "../../onnx/graph-index.js";

/** Whether this input of the node takes a layer's weights, when the tensor there is a float matrix or larger. */
function takesWeights(node: Node, input: number): boolean {
  if (isOp(node, "LSTM", "GRU", "RNN")) return input === 1 || input === 2;
  if (isOp(node, "Gather")) return input === 0;
  if (isOp(node, "Conv", "ConvTranspose", "Gemm", "MatMul", "Einsum")) return input === 1;
  return node.domain !== "" && /Conv|MatMul|Gemm|^Attention$|^EmbedLayer/.test(node.op) && input >= 1 && input <= 2;
}

/** Whether this input of the node takes a bias, or a parameter of a normalization. */
function takesParameters(node: Node, input: number, products: ReadonlySet<string>): boolean {
  if (isOp(node, "Add")) return products.has(node.inputs[1 - input]);
  if (isOp(node, "LSTM", "GRU", "RNN")) return input === 3;
  return input > 0 && /Conv|Gemm|Normalization|PRelu/.test(node.op);
}

/** The tensors that reach an input for which `takes` holds, as they are or in another shape or type. */
function tensorsInto(nodes: readonly Node[], takes: (node: Node, input: number) => boolean): Set<string> {
  const found = new Set(nodes.flatMap((node) => node.inputs.filter((_, input) => takes(node, input))));
  for (const node of nodes.toReversed()) {
    const converts = isOp(node, "Identity", "Cast", "Transpose", "Reshape", "Squeeze", "Unsqueeze");
    if (converts && found.has(node.outputs[0])) found.add(node.inputs[0]);
  }
  return found;
}

/** The listed initializers that are the model's parameters, and not meant to be fed. */
function listedParameters({ initializers }: Graph, nodes: readonly Node[], listed: string[]): Set<string> {
  const intoLayers = tensorsInto(nodes, takesWeights);
  const weights = listed.filter((name) => {
    const tensor = initializers.get(name);
    return intoLayers.has(name) && tensor?.type.includes("float") && tensor.dims.length >= 2;
  });
  if (weights.length === 0) return new Set();
  if (listed.length === initializers.size) return new Set(listed);
  const products = new Set(nodes.filter((node) => isOp(node, "MatMul")).map(({ outputs }) => outputs[0]));
  return new Set([...weights, ...tensorsInto(nodes, (node, input) => takesParameters(node, input, products))]);
}

/**
 * Makes listed weights plain constants, and puts an Identity after each other optional input. Only that node reads the
 * initializer, so every later step sees a tensor that is computed at run time.
 */
export function isolateOptionalInputs(graph: Graph): void {
  if (!graph.optionalInputs) return;
  const nodes = allGraphs(graph).flatMap((each) => each.nodes);
  const listed = graph.optionalInputs.map(({ name }) => name);
  const parameters = listedParameters(graph, nodes, listed);
  graph.optionalInputs = graph.optionalInputs.filter(({ name }) => !parameters.has(name));
  const unique = tensorNamer(graph);
  const copies = new Map(graph.optionalInputs.map(({ name }) => [name, unique(`${name}_value`)]));
  for (const node of nodes) node.inputs = node.inputs.map((name) => copies.get(name) ?? name);
  graph.nodes.unshift(...[...copies].map(([name, copy]) => createNode("Identity", [name], [copy])));
  nameNodes(graph);
}
