// Evaluates a small subgraph in JavaScript, so that a pass can test which function the subgraph computes.
import { isOp, type Node, numberAttribute } from "../../onnx/graph.js";
import type { GraphEditor } from "../../onnx/graph-index.js";
import { numbersOf, type Tensor } from "../../onnx/tensor.js";
import { mean } from "../../util/math.js";
import { isNumeric, type TensorInfoMap } from "./pass.js";

/** Values along a tensor's last axis. A row of length 1 is broadcast along that axis. */
export type Row = readonly number[];

/** The size limit of a region. The longest known decomposition, Keras's LayerNorm, has 12 nodes. */
const MAX_NODES = 20;

/** The error function, to within 1.5e-7 (Abramowitz and Stegun, formula 7.1.26). */
export function erf(x: number): number {
  const t = 1 / (1 + 0.3275911 * Math.abs(x));
  const series = t * (0.254829592 + t * (-0.284496736 + t * (1.421413741 + t * (-1.453152027 + t * 1.061405429))));
  return Math.sign(x) * (1 - series * Math.exp(-x * x));
}

export function clamp(x: number, min = -Infinity, max = Infinity): number {
  return Math.min(max, Math.max(min, x));
}

const ELEMENTWISE = new Map<string, (values: number[], node: Node) => number>([
  ["Add", ([a, b]) => a + b],
  ["Sub", ([a, b]) => a - b],
  ["Mul", ([a, b]) => a * b],
  ["Div", ([a, b]) => a / b],
  ["Pow", ([a, b]) => a ** b],
  ["Min", (values) => Math.min(...values)],
  ["Max", (values) => Math.max(...values)],
  ["Neg", ([x]) => -x],
  ["Sqrt", ([x]) => Math.sqrt(x)],
  ["Reciprocal", ([x]) => 1 / x],
  ["Relu", ([x]) => clamp(x, 0)],
  ["Clip", ([x, min, max]) => clamp(x, min, max)],
  ["Tanh", ([x]) => Math.tanh(x)],
  ["Erf", ([x]) => erf(x)],
  [
    "HardSigmoid",
    ([x], node) => clamp(numberAttribute(node, "alpha", 0.2) * x + numberAttribute(node, "beta", 0.5), 0, 1),
  ],
]);

/** A small subgraph whose nodes depend only on one float tensor, the root, and on constants. */
export class ElementwiseRegion {
  /** The region's nodes, in topological order. */
  readonly nodes: Node[] = [];
  readonly constants = new Map<string, Row>();
  private readonly rank: number | undefined;

  /** With `alongLastAxis`, constants may vary along the last axis, and a ReduceMean over it may be included. */
  constructor(
    private readonly editor: GraphEditor,
    tensorInfo: TensorInfoMap,
    readonly root: string,
    private readonly alongLastAxis: boolean,
  ) {
    this.rank = tensorInfo.get(root)?.rank;
    const inside = new Set(tensorInfo.get(root)?.type === "float32" ? [root] : []);
    for (const tensor of inside) {
      for (const node of editor.consumers(tensor)) {
        if (inside.has(node.outputs[0]) || this.nodes.length === MAX_NODES || !this.canEvaluate(node)) continue;
        const outside = node.inputs.filter((name) => name !== "" && !inside.has(name));
        if (!outside.every((name) => this.isUsable(editor.graph.initializers.get(name)))) continue;
        for (const name of outside) this.constants.set(name, numbersOf(editor.graph.initializers.get(name) as Tensor));
        this.nodes.push(node);
        inside.add(node.outputs[0]);
      }
    }
  }

  /** Evaluates the region with `input` as the root, and returns a lookup of each node's output. */
  evaluate(input: Row): (node: Node) => Row {
    const values = new Map([...this.constants, [this.root, input]]);
    for (const node of this.nodes) {
      const operands = node.inputs.map((name) => values.get(name));
      const apply = ELEMENTWISE.get(node.op);
      const result = apply
        ? Array.from({ length: Math.max(...operands.map((row) => row?.length ?? 1)) }, (_, at) =>
            apply(operands.map((row) => row?.[at % row.length]) as number[], node),
          )
        : [mean(operands[0] as Row)];
      values.set(node.outputs[0], result);
    }
    return (node) => values.get(node.outputs[0]) as Row;
  }

  /** Returns the nodes between the root and `last`, or none if anything else reads one of their outputs. */
  leadingTo(last: Node): Node[] {
    const members = new Set([last]);
    for (const node of this.nodes.toReversed()) {
      const readers = this.editor.consumers(node.outputs[0]);
      if (!readers.some((reader) => members.has(reader))) continue;
      if (this.editor.isOutput(node.outputs[0]) || !readers.every((reader) => members.has(reader))) return [];
      members.add(node);
    }
    return this.nodes.filter((node) => node !== last && members.has(node));
  }

  /** Replaces `last`, and the nodes that lead to it, by one operator on the root. */
  fuse(last: Node, op: string, parameters: string[], attributes: Node["attributes"]): void {
    for (const node of this.leadingTo(last)) this.editor.remove(node, last);
    this.editor.rewrite(last, op, [this.root, ...parameters], attributes);
  }

  private canEvaluate(node: Node): boolean {
    if (!isOp(node, "ReduceMean")) return node.domain === "" && ELEMENTWISE.has(node.op);
    const axes = this.editor.graph.initializers.get(node.inputs[1]);
    if (!this.alongLastAxis || axes?.data.length !== 1 || numberAttribute(node, "keepdims", 1) !== 1) return false;
    return Number(axes.data[0]) === -1 || Number(axes.data[0]) + 1 === this.rank;
  }

  private isUsable(tensor: Tensor | undefined): boolean {
    if (!tensor || !isNumeric(tensor.type) || tensor.dims.length > (this.rank ?? 1)) return false;
    return tensor.data.length === 1 || (this.alongLastAxis && tensor.data.length === tensor.dims.at(-1));
  }
}

/** The largest error: absolute for expected values up to 1, and relative above that. Any NaN gives NaN. */
export function maxError(expected: Row, actual: Row): number {
  return expected.reduce(
    (worst, value, at) => Math.max(worst, Math.abs(value - actual[at]) / Math.max(1, Math.abs(value))),
    0,
  );
}

/** Yields every tensor that could be the root of a region, in graph order. */
export function* possibleRoots(editor: GraphEditor): Generator<string> {
  for (const { name } of editor.graph.inputs) yield name;
  for (const node of editor.nodes()) yield* node.outputs;
}
