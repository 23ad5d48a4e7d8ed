// Weight-only quantization: the weights are stored as codes, and the layer computes in float.

import {
  cloneModel,
  createNode,
  isOp,
  type Model,
  type Node,
  numberAttribute,
  removeUnused,
  tensorNamer,
} from "../../onnx/graph.js";
import { GraphIndex } from "../../onnx/graph-index.js";
import { isFloat, type Tensor } from "../../onnx/tensor.js";
import type { Kernel } from "../planning/plan.js";
import { writeDequantized } from "./qdq.js";
import { TO_FLOAT } from "./stored-weights.js";

/**
 * ONNX Runtime never folds a DequantizeLinear, and keeps its fast float convolutions for weights that are constants.
 * So the weights of a Conv with a float input become Cast and Mul, which give the same values and which it folds as
 * it loads the model. Weights in groups are left as they are.
 */
function dequantizeOnLoad(source: Model): Model {
  const model = cloneModel(source);
  const { graph } = model;
  const { initializers } = graph;
  const [graphIndex, unique] = [new GraphIndex(graph), tensorNamer(graph)];
  const feedsFloatConvs = ({ outputs: [weights] }: Node): boolean =>
    graphIndex
      .consumers(weights)
      .every(
        (node) =>
          isOp(node, "Conv") &&
          node.inputs[1] === weights &&
          !isOp(graphIndex.producer(node.inputs[0]), "DequantizeLinear"),
      );

  graph.nodes = graph.nodes.flatMap((node) => {
    const [codes, scales, zeroPoints] = [0, 1, 2].map((input) => initializers.get(node.inputs[input]));
    const plain = isOp(node, "DequantizeLinear") && !node.attributes.block_size;
    if (!plain || !codes?.type.includes("int") || !isFloat(scales) || !feedsFloatConvs(node)) return [node];
    const added: Node[] = [];
    const add = (op: string, inputs: string[], attributes = {}, output = unique("dq")): string => {
      added.push(createNode(op, inputs, [output], attributes));
      return output;
    };
    const toFloat = (name: string): string => add("Cast", [name], TO_FLOAT);
    const alongAxis = (tensor: Tensor): string => {
      const after = tensor.dims.length > 0 ? codes.dims.slice(numberAttribute(node, "axis", 1) + 1) : [];
      const name = unique("dq");
      initializers.set(name, { ...tensor, dims: [...tensor.dims, ...after.map(() => 1)] });
      return name;
    };
    const values = toFloat(node.inputs[0]);
    const shifted = zeroPoints && (zeroPoints.data as Uint8Array).some(Boolean);
    add(
      "Mul",
      [shifted ? add("Sub", [values, toFloat(alongAxis(zeroPoints))]) : values, alongAxis(scales)],
      {},
      node.outputs[0],
    );
    return added;
  });
  removeUnused(graph);
  return model;
}

export const weightOnly: Kernel = {
  name: "weight_only",
  takes: (_node, { activation }) => activation === undefined,
  write: writeDequantized,
  finish: (model, { params }) => (params.dequantize_on_load ? dequantizeOnLoad(model) : model),
};
