// The gradients of matrix products, convolutions and pooling. They read the weights as they are stored, so that the
// runtime holds no transposed copy.

import {
  createNode,
  float,
  int,
  ints,
  listAttribute,
  type Node,
  numberAttribute,
  textAttribute,
} from "../../onnx/graph.js";
import type { GradientWriter, Operand, Rule, Step } from "./gradient-writer.js";
import { scatter } from "./movement-rules.js";

function gemm({ w, node, index, x, dy }: Step): string {
  if (index === 2) return w.unbroadcast(w.times(dy, numberAttribute(node, "beta", 1)), x);
  const [a, b] = node.inputs;
  const [transA, transB] = ["transA", "transB"].map((name) => numberAttribute(node, name, 0));
  const alpha = float(numberAttribute(node, "alpha", 1));
  const product = (left: string, flipLeft: number, right: string, flipRight: number): string =>
    w.op("Gemm", [left, right], { alpha, transA: int(flipLeft), transB: int(flipRight) });
  if (index === 0) return transA ? product(b, transB, dy, 1) : product(dy, 0, b, 1 - transB);
  return transB ? product(dy, 1, a, transA) : product(a, 1 - transA, dy, 0);
}

function matMul({ w, node, index, x, dy }: Step): string | undefined {
  const [a, b] = node.inputs;
  if (w.rankOf(b) === 2) {
    const rows = (tensor: string): string => w.op("Flatten", [tensor], { axis: int(-1) });
    if (index === 1) return w.op("Gemm", [rows(a), rows(dy)], { transA: int(1) });
    return w.reshape(w.op("Gemm", [rows(dy), b], { transB: int(1) }), w.shape(a));
  }
  if (node.inputs.some((input) => (w.rankOf(input) ?? 0) < 2)) return undefined;
  const other = node.inputs[1 - index];
  const order = [...Array(w.rankOf(other)).keys()];
  const transposed = w.op("Transpose", [other], { perm: ints([...order.slice(0, -2), ...order.slice(-2).reverse()]) });
  return w.unbroadcast(w.op("MatMul", index === 0 ? [dy, transposed] : [transposed, dy]), x);
}

/** The number of spatial axes of a convolution or a pooling. */
function spatialRank(w: GradientWriter, node: Node): number | undefined {
  const rank = w.rankOf(node.inputs[1]) ?? w.rankOf(node.inputs[0]);
  return listAttribute(node, "kernel_shape")?.length ?? (rank === undefined ? undefined : rank - 2);
}

const padsAreExplicit = (node: Node): boolean => !textAttribute(node, "auto_pad", "").startsWith("SAME");

/** The transpose of a node's sliding window: spreads `dy` over an input of the node's size, weighted by `kernel`. */
function spread(w: GradientWriter, node: Node, axes: number, dy: string, kernel: string): string {
  const { auto_pad, pads, ceil_mode, count_include_pad, ...window } = node.attributes;
  const padded = w.op("ConvTranspose", [dy, kernel], window);
  const excess = w.minus(w.shape(padded, 2), w.shape(node.inputs[0], 2));
  const odd = textAttribute(node, "auto_pad", "") === "SAME_LOWER" ? 1 : 0;
  const before: Operand = padsAreExplicit(node)
    ? (listAttribute(node, "pads")?.slice(0, axes) ?? Array(axes).fill(0))
    : w.over(w.plus(w.apply("Max", [excess, [0]]), [odd]), [2]);
  // Negative pads crop. The last rows get zeros if the stride left them out of every window.
  return w.op("Pad", [padded, w.join([0, 0], w.minus([0], before), [0, 0], w.minus(before, excess))]);
}

/** A convolution of the input with `dy`, in which samples and channels, and strides and dilations, change places. */
function kernelGradient({ w, node, x: kernel, dy }: Step, axes: number): string {
  const [input, group] = [node.inputs[0], numberAttribute(node, "group", 1)];
  const spatial = Array.from({ length: axes }, (_, axis) => axis + 2);
  const swapped = (tensor: string): string => w.op("Transpose", [tensor], { perm: ints([1, 0, ...spatial]) });
  const byGroup = w.op("Transpose", [w.apply("Reshape", [input, w.join([0, group], w.size(kernel, 1), [-1])])], {
    perm: ints([2, 1, 0, 3]),
  });
  const { strides, dilations, pads } = node.attributes;
  const window = {
    ...(strides && { dilations: strides }),
    ...(dilations && { strides: dilations }),
    ...(pads && { pads }),
  };
  const samples = w.op("Reshape", [byGroup, w.join([0, -1], w.shape(input, 2))]);
  const whole = swapped(w.op("Conv", [samples, swapped(dy)], { ...window, group: int(group) }));
  return w.apply("Slice", [whole, Array(axes).fill(0), w.shape(kernel, 2), spatial]);
}

function biasGradient({ w, dy }: Step): string {
  return w.apply("ReduceSum", [w.apply("Reshape", [dy, [0, 0, -1]]), [0, 2]], { keepdims: int(0) });
}

function conv(step: Step): string | undefined {
  const { w, node, index, dy } = step;
  const axes = spatialRank(w, node);
  if (index === 2) return biasGradient(step);
  if (axes === undefined) return undefined;
  if (index === 0) return spread(w, node, axes, dy, node.inputs[1]);
  return padsAreExplicit(node) ? kernelGradient(step, axes) : undefined;
}

function convTranspose(step: Step): string | undefined {
  const { w, node, index, x, dy } = step;
  const { output_padding, output_shape, ...window } = node.attributes;
  if (index === 2) return biasGradient(step);
  if (index === 1 || output_shape) return undefined;
  const start = w.times(w.shape(x), [0]);
  return w.op("Slice", [w.op("Conv", [dy, node.inputs[1]], window), start, w.shape(x)]);
}

function averagePool({ w, node, x, dy }: Step): string {
  const kernel = listAttribute(node, "kernel_shape") as number[];
  const { count_include_pad, ...window } = node.attributes;
  // Pooling ones gives each window's divisor, whatever the padding.
  const ones = w.filled(w.join([1, 1], w.shape(x, 2)), 1);
  const share = w.over(w.op("AveragePool", [ones], node.attributes), w.op("LpPool", [ones], { ...window, p: int(1) }));
  const planes = w.op("Reshape", [w.times(dy, share), w.join([-1, 1], w.shape(dy, 2))]);
  return w.reshape(spread(w, node, kernel.length, planes, w.filled([1, 1, ...kernel], 1)), w.shape(x));
}

function maxPool(step: Step): string {
  const { w, node, x } = step;
  const positions = w.freshName();
  w.add(createNode("MaxPool", [x], [w.freshName(), positions], { ...node.attributes, storage_order: int(0) }));
  return w.reshape(scatter(step, positions, w.count(x)), w.shape(x));
}

export const PRODUCT_RULES: Record<string, Rule> = {
  Gemm: gemm,
  MatMul: matMul,
  Conv: conv,
  ConvTranspose: convTranspose,
  AveragePool: averagePool,
  MaxPool: maxPool,
};
