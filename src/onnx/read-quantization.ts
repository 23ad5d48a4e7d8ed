// Reads from a Q/DQ model, made by any tool, how each of its layers was quantized.

import { type FoundLayer, type GraphView, isDequantize, isQuantize } from "./find-layers.js";
import { isOp, type Node, numberAttribute } from "./graph.js";
import { ELEMENT_TYPES, type ElementType, elementCount, elementTypeOf, isFloat, type Tensor } from "./tensor.js";

export interface TensorQuantization {
  type: ElementType;
  /** This field and those below are absent for a type that has no scale, such as float16. */
  symmetric?: boolean;
  powerOfTwo?: boolean;
  granularity?: "Tensor" | "Channel" | "Group";
  groupSize?: number;
  /** Set when the weights are dequantized by plain operators, as `dequantize_on_load` writes them. */
  onLoad?: true;
}

/** A layer with the formats of its weight and its input activation. A format is absent where the tensor is float32. */
export interface LayerQuantization extends FoundLayer {
  weight?: TensorQuantization;
  activation?: TensorQuantization;
}

const bitsOf = (type: ElementType): number =>
  type.endsWith("int4") ? 4 : 8 * ELEMENT_TYPES[type].array.BYTES_PER_ELEMENT;

/** Returns the values of an integer tensor, unpacking 4-bit types. */
export function integersOf({ type, dims, data }: Tensor): Int32Array {
  if (bitsOf(type) !== 4) return Int32Array.from(data as ArrayLike<number>);
  return new Int32Array(elementCount(dims)).map((_, at) => {
    const nibble = (Number(data[at >> 1]) >> (4 * (at & 1))) & 15;
    return type === "int4" && nibble > 7 ? nibble - 16 : nibble;
  });
}

function affineRounding(view: GraphView, dequantize: Node): TensorQuantization {
  const [codes, scales, zeroPoints] = [0, 1, 2].map((input) => view.stored(dequantize.inputs[input]));
  const source = view.producer(dequantize.inputs[0]);
  const made = isQuantize(source) ? elementTypeOf(numberAttribute(source, "output_dtype", 0)) : codes?.type;
  const type = zeroPoints?.type ?? made ?? "uint8";
  const middle = type.startsWith("u") ? 2 ** (bitsOf(type) - 1) : 0;
  const groupSize = numberAttribute(dequantize, "block_size", 0) || undefined;
  return {
    type,
    symmetric:
      !type.includes("int") || [...(zeroPoints ? integersOf(zeroPoints) : [0])].every((zero) => zero === middle),
    powerOfTwo: isFloat(scales) && scales.data.every((scale) => Number.isInteger(Math.log2(scale))),
    granularity: groupSize ? "Group" : elementCount(scales?.dims ?? []) > 1 ? "Channel" : "Tensor",
    groupSize,
  };
}

/** Reads weights that are written as Cast, perhaps Sub, and Mul as the equivalent DequantizeLinear. */
function roundingOnLoad(view: GraphView, mul: Node): TensorQuantization | undefined {
  const codes = view.stored(mul.outputs[0]);
  if (!codes?.type.includes("int")) return undefined;
  const shift = view.producer(mul.inputs[0]);
  const zeroPoints = shift?.op === "Sub" ? [shift.inputs[1]] : [];
  const inputs = [mul.outputs[0], mul.inputs[1], ...zeroPoints];
  return { ...affineRounding(view, { ...mul, inputs }), onLoad: true };
}

function roundingOf(view: GraphView, tensor: string): TensorQuantization | undefined {
  let node = view.producer(tensor);
  const passes = (): boolean => isOp(node, "Identity", "Sum") && node?.inputs.length === 1;
  if (node && passes()) node = view.producer(node.inputs[0]);
  if (node?.op === "Mul") return roundingOnLoad(view, node);
  if (node?.op === "Cast") {
    const before = view.producer(node.inputs[0]);
    const type =
      before?.op === "Cast" ? elementTypeOf(numberAttribute(before, "to", 0)) : view.stored(node.inputs[0])?.type;
    return type === "float16" || type === "bfloat16" ? { type } : undefined;
  }
  return isDequantize(node) ? affineRounding(view, node) : undefined;
}

export function readLayers(view: GraphView): LayerQuantization[] {
  return view.layers().map((layer) => {
    const [first, second] = [0, layer.weightInput].map((input) => roundingOf(view, layer.node.inputs[input]));
    return layer.weights || layer.packed
      ? { ...layer, activation: first, weight: second }
      : { ...layer, activation: second && first };
  });
}

/** How a kernel that multiplies integers, outside Q/DQ form, scales its weights and quantizes its input. */
export interface IntegerKernel {
  weight: Pick<TensorQuantization, "granularity" | "groupSize">;
  input?: string;
  /** Whether the input has a zero point for each token, which is applied to the result. */
  perToken?: boolean;
}

export function integerKernelOf(view: GraphView, node: Node): IntegerKernel | undefined {
  if (node.op === "MatMulNBits") {
    const weight = { granularity: "Group", groupSize: numberAttribute(node, "block_size", 0) } as const;
    return { weight, input: numberAttribute(node, "accuracy_level", 0) === 4 ? "int8 per block" : "float" };
  }
  if (!isOp(node, "MatMulInteger", "ConvInteger")) return undefined;
  // The sums are cast to float and multiplied by the product of the input's scale and the weights' scales.
  const cast = view.soleConsumer(node.outputs[0]);
  const factors = (cast && view.soleConsumer(cast.outputs[0])?.inputs) ?? [];
  const scales = factors
    .flatMap((factor) => [factor, ...(view.producer(factor)?.inputs ?? [])])
    .map((name) => view.stored(name));
  const weight = {
    granularity: scales.some((scale) => scale && elementCount(scale.dims) > 1) ? "Channel" : "Tensor",
  } as const;
  const codes = view.producer(node.inputs[0]);
  const source = codes && isOp(codes, "Reshape") ? view.producer(codes.inputs[0]) : codes;
  if (source?.op === "DynamicQuantizeLinear") return { weight, input: "dynamic uint8" };
  // A scale that is computed on every run, other than by DynamicQuantizeLinear, is one for each row.
  const perToken = isQuantize(source) && !view.stored(source.inputs[1]);
  return perToken ? { weight, input: "uint8 per token", perToken } : { weight };
}

/** Counts where activations are quantized: how often each operator writes to a Q, and reads from a DQ. */
export function countQdqSites(view: GraphView): Map<string, number> {
  const sites = view.graph.nodes.flatMap((node) => {
    if (!node.inputs[0] || view.stored(node.inputs[0])) return [];
    if (node.op.endsWith("QuantizeLinear")) return [`${view.producer(node.inputs[0])?.op ?? "input"} Q`];
    return isDequantize(node) ? view.consumers(node.outputs[0]).map(({ op }) => `DQ ${op}`) : [];
  });
  const counts = new Map<string, number>();
  for (const site of sites.map((each) => each.replace("Gemm", "MatMul"))) counts.set(site, (counts.get(site) ?? 0) + 1);
  return counts;
}
