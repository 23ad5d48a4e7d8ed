// Reverse-mode differentiation of an ONNX graph. The backward pass is written as more nodes of the same graph.

import { int, type Node, readsOf } from "../../onnx/graph.js";
import { ELEMENTWISE_RULES } from "./elementwise-rules.js";
import type { GradientWriter } from "./gradient-writer.js";
import { MOVEMENT_RULES } from "./movement-rules.js";
import { PRODUCT_RULES } from "./product-rules.js";
import type { RandomSigns } from "./random-signs.js";
import { REDUCTION_RULES } from "./reduction-rules.js";

const RULES = new Map(
  Object.entries({ ...ELEMENTWISE_RULES, ...REDUCTION_RULES, ...MOVEMENT_RULES, ...PRODUCT_RULES }),
);

/** The float tensors that depend on any of `sources`, and those themselves. */
function dependentsOf(w: GradientWriter, sources: readonly string[]): Set<string> {
  const reached = new Set(sources);
  for (const node of w.graph.nodes) {
    if (!readsOf(node).some((tensor) => reached.has(tensor))) continue;
    for (const tensor of node.outputs) if (w.isFloat(tensor)) reached.add(tensor);
  }
  return reached;
}

/**
 * Stands in for the gradient of an operator that has no rule. It is random, and sized as if the operator kept the ratio
 * of noise to signal: Σdx²·mean(x²) = Σdy²·mean(y²).
 */
function randomGradient(w: GradientWriter, signs: RandomSigns, x: string, outputs: [string, string][]): string {
  // The bounds keep the infinities of an attention mask from making the result NaN.
  const energy = (tensor: string): string =>
    w.op("ReduceSumSquare", [w.flat(w.apply("Clip", [tensor, -1e9, 1e9]))], { keepdims: int(0) });
  const size = (tensor: string): string => w.apply("Max", [w.cast(w.op("Size", [tensor])), 1]);
  const terms = outputs.map(([y, dy]) => w.times(energy(dy), w.over(energy(y), size(y))));
  return w.times(signs.like(x), w.op("Sqrt", [w.over(w.op("Sum", terms), w.plus(energy(x), 1e-12))]));
}

/**
 * Writes the gradients of the float tensors in `wanted`, which may be weights, given those of some later tensors in
 * `seeds`. Returns their names in the order of `wanted`. A tensor that no seed depends on gets zeros.
 */
export function writeBackward(
  w: GradientWriter,
  signs: RandomSigns,
  seeds: ReadonlyMap<string, string>,
  wanted: readonly string[],
): string[] {
  const needed = dependentsOf(w, wanted);
  const gradients = new Map(seeds);
  const gradientOf = (tensor: string): string => gradients.get(tensor) ?? w.filled(w.shape(tensor), 0);
  const differentiate = (node: Node, reached: string[]): void => {
    const rule = node.domain === "" ? RULES.get(node.op) : undefined;
    const [y] = node.outputs;
    for (const [index, x] of (rule ? node.inputs : [...new Set(readsOf(node))]).entries()) {
      if (!needed.has(x)) continue;
      const outputs = reached.map((output): [string, string] => [output, gradientOf(output)]);
      const term =
        rule?.({ w, node, index, x, y, dy: gradientOf(y), gradientOf }) ?? randomGradient(w, signs, x, outputs);
      const earlier = gradients.get(x);
      gradients.set(x, earlier ? w.plus(earlier, term) : term);
    }
  };
  for (const node of w.graph.nodes.toReversed()) {
    const reached = node.outputs.filter((output) => gradients.has(output));
    // Random…Like reads only its input's shape.
    if (reached.length > 0 && !node.op.startsWith("Random")) differentiate(node, reached);
  }
  return wanted.map(gradientOf);
}
