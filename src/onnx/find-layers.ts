// Finds the convolutions and matrix products of a model from any tool, and pairs them between two models.

import { type Graph, isOp, type Node, numberAttribute } from "./graph.js";
import { GraphIndex } from "./graph-index.js";
import { elementCount, elementTypeOf, type Tensor } from "./tensor.js";

/** A convolution or a matrix product, float or quantized. */
export interface FoundLayer extends Matchable {
  node: Node;
  convolves: boolean;
  /** The index of the node's input that takes the weights. */
  weightInput: number;
  /** The weights as they are stored. A product of two activations has none. */
  weights?: Tensor;
  /** Set in place of `weights` when the codes are packed into bytes. */
  packed?: PackedWeights;
}

interface PackedWeights {
  dims: readonly number[];
  bits: number;
  signed: boolean;
}

const WEIGHT_INPUTS = new Map([
  ...["Conv", "ConvTranspose", "ConvInteger", "Gemm", "MatMul", "MatMulInteger", "MatMulNBits"].map(
    (op) => [op, 1] as const,
  ),
  ...["QLinearConv", "QLinearMatMul", "QGemm"].map((op) => [op, 3] as const),
]);

/** These match by suffix, because other tools have their own variants, such as ExtendedQuantizeLinear. */
export const isQuantize = (node: Node | undefined): node is Node => /QuantizeLinear$/.test(node?.op ?? "");
export const isDequantize = (node: Node | undefined): node is Node => /DequantizeLinear$/.test(node?.op ?? "");

function packedByAttributes(node: Node): PackedWeights {
  const dims = ["K", "N"].map((name) => numberAttribute(node, name, 0));
  return { dims, bits: numberAttribute(node, "bits", 4), signed: false };
}

/** A read-only index of a graph as it was exported, before any constant folding. */
export class GraphView extends GraphIndex {
  constructor(readonly graph: Graph) {
    super(graph);
  }

  /** Traces a tensor back through conversions and reshapes to the constant that it comes from, if any. */
  stored(name: string): Tensor | undefined {
    const seen = new Set<string>();
    for (let tensor = name; !seen.has(tensor); ) {
      seen.add(tensor);
      const node = this.producer(tensor);
      if (!node) return this.graph.initializers.get(tensor);
      const { value } = node.attributes;
      if (node.op === "Constant") return value?.kind === "tensor" ? value.value : undefined;
      const passes = isOp(node, "Identity", "Cast", "Reshape", "Transpose", "Unsqueeze") || this.scalesCodes(node);
      if (passes || [isQuantize, isDequantize].some((converts) => converts(node))) tensor = node.inputs[0];
    }
    return undefined;
  }

  /** Whether the node is the Sub or Mul of a dequantization written with plain operators: Cast, perhaps Sub, Mul. */
  private scalesCodes(node: Node): boolean {
    return (
      isOp(node, "Mul", "Sub") && isOp(this.producer(node.inputs[0]), "Cast", "Sub") && this.isFixed(node.inputs[1])
    );
  }

  private isFixed(tensor: string): boolean {
    const node = this.producer(tensor);
    return this.graph.initializers.has(node && isOp(node, "Cast") ? node.inputs[0] : tensor);
  }

  /** Whether a tensor is computed from constants alone, by a few operators. */
  private isFolded(tensor: string, depth = 4): boolean {
    const node = this.producer(tensor);
    if (!node) return tensor === "" || this.graph.initializers.has(tensor);
    return depth > 0 && node.inputs.every((input) => this.isFolded(input, depth - 1));
  }

  /** The planes of bits that are unpacked and added up to make a tensor of codes. Any other tensor has none. */
  private planesOf(tensor: string): Omit<PackedWeights, "dims">[] {
    const node = this.producer(tensor);
    if (!node) return [];
    if (isOp(node, "Add")) return node.inputs.flatMap((input) => this.planesOf(input));
    if (isOp(node, "Reshape", "Slice")) return this.planesOf(node.inputs[0]);
    // Four bits are cast to a byte. Fewer are looked up in a table, by bytes [n, 2] for two bits and [n] for one.
    const looksUp = isOp(node, "Gather");
    const packed = this.stored(node.inputs[looksUp ? 1 : 0]);
    let cast = looksUp ? this.producer(node.inputs[0]) : node;
    if (cast && isOp(cast, "Reshape")) cast = this.producer(cast.inputs[0]);
    const type = cast && isOp(cast, "Cast") ? elementTypeOf(numberAttribute(cast, "to", 0)) : undefined;
    if ((type !== "int8" && type !== "uint8") || packed?.type !== (looksUp ? "uint8" : "uint4")) return [];
    return [{ bits: looksUp ? packed.dims.length : 4, signed: type === "int8" }];
  }

  /** Traces weights back to the operators that unpack their codes as the model loads, if there are any. */
  private packed(tensor: string): PackedWeights | undefined {
    for (let node = this.producer(tensor); node; node = this.producer(node.inputs[0])) {
      const planes = isOp(node, "Reshape") ? this.planesOf(node.inputs[0]) : [];
      const shape = planes.length > 0 ? this.stored(node.inputs[1]) : undefined;
      const bits = planes.reduce((sum, plane) => sum + plane.bits, 0);
      if (shape) return { dims: Array.from(shape.data as BigInt64Array, Number), bits, signed: planes[0].signed };
      if (!isDequantize(node) && !isOp(node, "Identity", "Cast", "Reshape", "Transpose", "Sub", "Mul", "Sum")) break;
    }
    return undefined;
  }

  /** Lists the layers in the graph's order. */
  layers(): FoundLayer[] {
    return this.graph.nodes.flatMap((node) => {
      const weightInput = WEIGHT_INPUTS.get(node.op);
      // A product of constants, such as the weights' column sums, is computed as the model loads.
      if (weightInput === undefined || (isOp(node, "MatMulInteger") && this.isFolded(node.inputs[0]))) return [];
      const packed = node.op === "MatMulNBits" ? packedByAttributes(node) : this.packed(node.inputs[weightInput]);
      const weights = packed ? undefined : this.stored(node.inputs[weightInput]);
      const dims = (packed ?? weights)?.dims;
      const convolves = node.op.includes("Conv");
      // Describe a matrix by its size alone, because tools transpose and reshape matrices and turn MatMul into Gemm.
      const shape = !dims ? "" : convolves ? `[${dims}]` : String(elementCount(dims));
      return [{ name: node.name, shape, node, convolves, weightInput, weights, packed }];
    });
  }
}

/** What `matchLayers` needs to know about a layer. */
export interface Matchable {
  name: string;
  /** A description of the weights' shape, which is equal for layers that could be the same one. */
  shape: string;
}

export interface Match<Left, Right> {
  left: Left;
  right: Right;
  by: "name" | "order";
}

/** Pairs as many layers of equal shape as possible while keeping both orders (a longest common subsequence). */
function alignShapes<Left extends Matchable, Right extends Matchable>(left: Left[], right: Right[]): [Left, Right][] {
  const longest = Array.from({ length: left.length + 1 }, () => new Uint32Array(right.length + 1));
  for (let row = left.length - 1; row >= 0; row--) {
    for (let column = right.length - 1; column >= 0; column--) {
      longest[row][column] =
        left[row].shape === right[column].shape
          ? longest[row + 1][column + 1] + 1
          : Math.max(longest[row + 1][column], longest[row][column + 1]);
    }
  }
  const pairs: [Left, Right][] = [];
  for (let row = 0, column = 0; row < left.length && column < right.length; ) {
    if (left[row].shape === right[column].shape) pairs.push([left[row++], right[column++]]);
    else if (longest[row + 1][column] >= longest[row][column + 1]) row++;
    else column++;
  }
  return pairs;
}

/** Generated names such as Conv_12 shift when a layer is added, so they are weaker evidence than a shape. */
const NUMBERED = /^[\w.]*(Conv|Gemm|MatMul)[a-zA-Z]*[._]?\d+$/;

/** Pairs layers by name, and the rest by order and shape. The result is in `left`'s order. */
export function matchLayers<Left extends Matchable, Right extends Matchable>(
  left: readonly Left[],
  right: readonly Right[],
): Match<Left, Right>[] {
  const matches = new Map<Left, Match<Left, Right>>();
  const free = new Set(right);
  const unmatched = (): Left[] => left.filter((layer) => !matches.has(layer));
  const pair = (one: Left, other: Right | undefined, by: "name" | "order"): void => {
    if (other && free.delete(other)) matches.set(one, { left: one, right: other, by });
  };
  const named = new Map(right.filter(({ name }) => name !== "").map((layer) => [layer.name, layer]));
  const sameNames = left.length === right.length && left.every(({ name }) => named.has(name));
  for (const layer of left) {
    const namesake = named.get(layer.name);
    if (sameNames || !NUMBERED.test(layer.name) || namesake?.shape === layer.shape) pair(layer, namesake, "name");
  }
  for (const [one, other] of alignShapes(unmatched(), [...free])) pair(one, other, "order");
  for (const layer of unmatched()) pair(layer, named.get(layer.name), "name");
  return left.flatMap((layer) => matches.get(layer) ?? []);
}
