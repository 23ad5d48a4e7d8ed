// The table of operators that can be quantized: which inputs carry data, and what happens to their values.

import { type Graph, isOp, type Node, numberAttribute, textAttribute } from "../../onnx/graph.js";
import type { Range } from "../statistics/distribution.js";

export interface OperatorSpec {
  /** The inputs that carry data. The others are shapes, indices, conditions or parameters, and are never touched. */
  inputs: readonly number[] | "all";
  /**
   * `linear`: a matrix product, where the weights are. `arithmetic`: computes new values, which get their own scale.
   * `move`: only picks or rearranges values, so its outputs share its input's scale.
   */
  kind: "linear" | "arithmetic" | "move";

  /** The operator is quantized only when its input already is. */
  follows?: true;
}

const unary = { inputs: [0], kind: "arithmetic" } as const;
const binary = { inputs: [0, 1], kind: "arithmetic" } as const;
const variadic = { inputs: "all", kind: "arithmetic" } as const;
const move = { inputs: [0], kind: "move" } as const;
const reshape = { ...move, follows: true } as const;

const OPERATORS = new Map<string, OperatorSpec>(
  Object.entries({
    Conv: { inputs: [0, 1], kind: "linear" },
    ConvTranspose: { inputs: [0, 1], kind: "linear" },
    Gemm: { inputs: [0, 1], kind: "linear" },
    MatMul: { inputs: [0, 1], kind: "linear" },

    Add: binary,
    Mul: binary,
    Sub: binary,
    Div: binary,
    PRelu: binary,
    Min: variadic,
    Max: variadic,
    Concat: variadic,
    Where: { inputs: [1, 2], kind: "arithmetic" },

    AveragePool: { ...unary, follows: true },
    GlobalAveragePool: unary,
    LeakyRelu: unary,
    Sigmoid: unary,
    Relu: { ...unary, follows: true },
    Clip: { ...unary, follows: true },
    LayerNormalization: { ...unary, follows: true },
    BatchNormalization: unary,
    InstanceNormalization: unary,
    LpNormalization: unary,
    ReduceMean: unary,

    Softmax: unary,
    Erf: unary,
    Gelu: unary,
    HardSigmoid: unary,
    HardSwish: unary,
    Tanh: unary,
    Pad: unary,
    ArgMax: unary,

    MaxPool: reshape,
    Reshape: reshape,
    Flatten: reshape,
    Squeeze: reshape,
    Unsqueeze: reshape,
    Transpose: reshape,
    Gather: move,
    Resize: move,
    Slice: move,
    Split: move,
    DepthToSpace: move,
    SpaceToDepth: move,
  } satisfies Record<string, OperatorSpec>),
);

export function isCubicResize(node: Node): boolean {
  return isOp(node, "Resize") && textAttribute(node, "mode", "nearest") === "cubic";
}

/** Returns undefined for an operator that always stays float. */
export function operatorSpecOf(node: Node): OperatorSpec | undefined {
  if (node.domain !== "") return undefined;
  // Cubic interpolation overshoots its input's range, so its output needs a scale of its own.
  if (isCubicResize(node)) return unary;
  return OPERATORS.get(node.op);
}

export function dataInputsOf(node: Node): number[] {
  const inputs = operatorSpecOf(node)?.inputs ?? [];
  return [...node.inputs.keys()].filter((index) => node.inputs[index] && (inputs === "all" || inputs.includes(index)));
}

/** The bounds of a Relu, or of a Clip whose bounds are constants. */
export function clampOf(graph: Graph, node: Node | undefined): Range | undefined {
  if (node?.domain !== "") return undefined;
  if (node.op === "Relu") return { min: 0, max: Infinity };
  if (node.op !== "Clip") return undefined;
  const [min, max] = [-Infinity, Infinity].map((open, side) => {
    const name = node.inputs[side + 1];
    return name ? Number(graph.initializers.get(name)?.data[0]) : open;
  });
  return Number.isNaN(min) || Number.isNaN(max) ? undefined : { min, max };
}

const FLAT_OUTSIDE = new Map<string, Range>([
  ["HardSwish", { min: -3, max: Infinity }],
  ["Gelu", { min: -6, max: Infinity }],
  ["Sigmoid", { min: -14, max: 14 }],
  ["Tanh", { min: -7, max: 7 }],
]);

/** The input range in which an operator's output varies. Outside it the output is flat, so codes there are wasted. */
export function sensitiveRangeOf(node: Node): Range | undefined {
  if (node.domain !== "") return undefined;
  if (node.op !== "HardSigmoid") return FLAT_OUTSIDE.get(node.op);
  const [alpha, beta] = [numberAttribute(node, "alpha", 0.2), numberAttribute(node, "beta", 0.5)];
  return alpha > 0 ? { min: Math.min(0, -beta / alpha), max: Math.max(0, (1 - beta) / alpha) } : undefined;
}
