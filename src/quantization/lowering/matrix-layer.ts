// What the kernels that replace a MatMul or a Gemm have in common. They all multiply by weights [inputs, outputs], and
// add a float bias afterwards.

import type { Node } from "../../onnx/graph.js";
import { isOp } from "../../onnx/graph.js";
import { elementCount, floatTensor } from "../../onnx/tensor.js";
import type { LayerScheme } from "../config/scheme.js";
import type { Network } from "../ops/network.js";
import type { KernelSite } from "../planning/plan.js";
import { writeTransposed } from "./stored-weights.js";

export function isMatrixLayer(node: Node, { weight }: LayerScheme, { layers }: Network): boolean {
  return weight !== undefined && isOp(node, "MatMul", "Gemm") && elementCount(layers.get(node)?.weight.dims ?? [0]) > 0;
}

/** A constant in the layout of the layer's weights, as [inputs, outputs]. */
export function asInputByOutput({ writer, constants: [{ layer }] }: KernelSite, matrix: string): string {
  return layer?.outputAxis === 0 ? writeTransposed(writer, matrix) : matrix;
}

/** `writeProduct` writes the layer without its bias under the name that it is given, or under any if none is. */
export function writeWithBias(site: KernelSite, writeProduct: (output?: string) => string): void {
  const {
    plan,
    writer,
    source,
    node,
    constants: [{ layer, bias }],
  } = site;
  if (layer && bias) {
    const holder = layer.bias ?? { node: source, input: 2 };
    const dims = plan.network.graph.initializers.get(holder.node.inputs[holder.input])?.dims;
    site.setBias(holder, writer.constant(floatTensor(bias, dims)));
  }
  // A MatMul's bias is in the Add that follows it.
  if (node.inputs[2]) writer.op("Add", [writeProduct(), node.inputs[2]], {}, node.outputs[0]);
  else writeProduct(node.outputs[0]);
}
