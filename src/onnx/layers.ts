import { type Graph, isOp, type Node } from "./graph.js";
import { Links } from "./links.js";
import type { Matchable } from "./match.js";
import { elementCount, type Tensor } from "./tensor.js";

/** A convolution or matrix product of any model, float or quantized, by any tool. */
export interface FoundLayer extends Matchable {
  node: Node;
  convolves: boolean;
  /** The input that takes its weights. */
  weightInput: number;
  /** As they are stored. Absent for a product of two activations. */
  weights?: Tensor;
}

const WEIGHT_INPUTS = new Map([
  ...["Conv", "ConvTranspose", "ConvInteger", "Gemm", "MatMul", "MatMulInteger"].map((op) => [op, 1] as const),
  ...["QLinearConv", "QLinearMatMul", "QGemm"].map((op) => [op, 3] as const),
]);

/** Other tools have their own variants, such as ExtendedQuantizeLinear. */
export const isQuantize = (node: Node | undefined): node is Node => /QuantizeLinear$/.test(node?.op ?? "");
export const isDequantize = (node: Node | undefined): node is Node => /DequantizeLinear$/.test(node?.op ?? "");

/** Questions about a graph that has not been prepared. */
export class GraphView extends Links {
  constructor(readonly graph: Graph) {
    super(graph);
  }

  /** The constant that a tensor is, or that it is converted or reshaped from. */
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

  /** Whether it is a step of dequantizing by plain operators: Cast, perhaps Sub, and Mul. */
  private scalesCodes(node: Node): boolean {
    return (
      isOp(node, "Mul", "Sub") && isOp(this.producer(node.inputs[0]), "Cast", "Sub") && this.isFixed(node.inputs[1])
    );
  }

  private isFixed(tensor: string): boolean {
    const node = this.producer(tensor);
    return this.graph.initializers.has(node && isOp(node, "Cast") ? node.inputs[0] : tensor);
  }

  /** In order. */
  layers(): FoundLayer[] {
    return this.graph.nodes.flatMap((node) => {
      const weightInput = WEIGHT_INPUTS.get(node.op);
      if (weightInput === undefined) return [];
      const weights = this.stored(node.inputs[weightInput]);
      const convolves = node.op.includes("Conv");
      // Tools transpose and reshape matrices, and turn MatMul into Gemm.
      const shape = !weights ? "" : convolves ? `[${weights.dims}]` : String(elementCount(weights.dims));
      return [{ name: node.name, shape, node, convolves, weightInput, weights }];
    });
  }
}
