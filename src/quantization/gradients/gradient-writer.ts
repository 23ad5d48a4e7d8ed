import { type Attribute, type Graph, int, type Node } from "../../onnx/graph.js";
import { GraphWriter } from "../../onnx/graph-writer.js";
import { ELEMENT_TYPES, type ElementType, floatTensor, int64Tensor } from "../../onnx/tensor.js";
import type { TensorTypes } from "../ops/network.js";

/** One step of the chain rule: from the gradients of a node's outputs to that of its input number `index`. */
export interface Step {
  w: GradientWriter;
  node: Node;
  index: number;
  /** That input. */
  x: string;
  /** The node's first output, and its gradient. */
  y: string;
  dy: string;
  gradientOf(output: string): string;
}

/** Writes the nodes of a step and returns the gradient's name, or undefined for a case that it doesn't cover. */
export type Rule = (step: Step) => string | undefined;

/** A number is a float scalar, and an array is a list of int64. */
export type Operand = string | number | readonly number[];

/** Appends nodes to a graph of opset 21 or later. Shapes are computed in the graph, since any axis may be dynamic. */
export class GradientWriter extends GraphWriter {
  constructor(
    readonly graph: Graph,
    private readonly tensors: TensorTypes,
  ) {
    super(graph, graph.nodes);
  }

  rankOf(tensor: string): number | undefined {
    return this.graph.initializers.get(tensor)?.dims.length ?? this.tensors.get(tensor)?.rank;
  }

  isFloat(tensor: string): boolean {
    return (this.graph.initializers.get(tensor) ?? this.tensors.get(tensor))?.type === "float32";
  }

  apply(op: string, operands: readonly Operand[], attributes: Node["attributes"] = {}): string {
    const nameOf = (operand: Operand): string => {
      if (typeof operand === "string") return operand;
      return typeof operand === "number" ? this.scalar(operand) : this.constant(int64Tensor(operand));
    };
    return this.op(op, operands.map(nameOf), attributes);
  }

  plus(a: Operand, b: Operand): string {
    return this.apply("Add", [a, b]);
  }

  minus(a: Operand, b: Operand): string {
    return this.apply("Sub", [a, b]);
  }

  times(first: Operand, second: Operand, ...others: Operand[]): string {
    return others.reduce<string>((a, b) => this.apply("Mul", [a, b]), this.apply("Mul", [first, second]));
  }

  over(a: Operand, b: Operand): string {
    return this.apply("Div", [a, b]);
  }

  cast(tensor: string, type: ElementType = "float32"): string {
    return this.op("Cast", [tensor], { to: int(ELEMENT_TYPES[type].code) });
  }

  /** 1 where the comparison holds, and 0 elsewhere. */
  indicator(comparison: string, a: Operand, b: Operand): string {
    return this.cast(this.apply(comparison, [a, b]));
  }

  /** The sizes of the axes from `start` up to `end`. */
  shape(tensor: string, start = 0, end?: number): string {
    const attributes = { start: int(start), ...(end !== undefined && { end: int(end) }) };
    return this.once(`shape ${start} ${end} ${tensor}`, () => this.op("Shape", [tensor], attributes));
  }

  /** The size of one axis, as a list of one number. */
  size(tensor: string, axis: number): string {
    return this.shape(tensor, axis, axis === -1 ? undefined : axis + 1);
  }

  /** The number of elements, as a list of one number. */
  count(tensor: string): string {
    return this.flat(this.op("Size", [tensor]));
  }

  join(...lists: Operand[]): string {
    return this.apply("Concat", lists, { axis: int(0) });
  }

  reshape(tensor: string, shape: Operand): string {
    return this.apply("Reshape", [tensor, shape], { allowzero: int(1) });
  }

  flat(tensor: string): string {
    return this.apply("Reshape", [tensor, [-1]]);
  }

  filled(shape: Operand, value: number): string {
    return this.apply("ConstantOfShape", [shape], { value: { kind: "tensor", value: floatTensor([value]) } });
  }

  /** A list of ones with `length` elements. */
  ones(length: Operand): string {
    const value: Attribute = { kind: "tensor", value: int64Tensor([1]) };
    return this.apply("ConstantOfShape", [length], { value });
  }

  /** The int64 list 0 … count − 1. */
  range(count: string): string {
    const [zero, one] = [0, 1].map((value) => this.constant(int64Tensor([value], [])));
    return this.op("Range", [zero, this.op("Squeeze", [count]), one]);
  }

  /** The gradient of a tensor that was broadcast: the sum over the axes along which it was repeated. */
  unbroadcast(gradient: string, tensor: string): string {
    const [full, own] = [this.shape(gradient), this.shape(tensor)];
    const aligned = this.join(this.ones(this.minus(this.shape(full), this.shape(own))), own);
    const axes = this.flat(this.op("NonZero", [this.minus(full, aligned)]));
    return this.reshape(this.op("ReduceSum", [gradient, axes], { noop_with_empty_axes: int(1) }), own);
  }
}
