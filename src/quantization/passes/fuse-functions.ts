// Exporters decompose HardSwish, GELU and LayerNorm in many ways. Instead of matching each pattern, these passes
// evaluate the nodes that depend on a single tensor on test inputs, and see which function they compute.
import { float, isOp, type Node, text } from "../../onnx/graph.js";
import { GraphEditor } from "../../onnx/graph-index.js";
import { floatTensor } from "../../onnx/tensor.js";
import { mean } from "../../util/math.js";
import { clamp, ElementwiseRegion, erf, maxError, possibleRoots, type Row } from "./elementwise-region.js";
import type { PassContext } from "./pass.js";

/** The test inputs are dense where activations bend, with a few large values that expose a stray Clip. */
const TEST_INPUTS = [
  ...Array.from({ length: 65 }, (_, step) => (step - 32) / 4),
  ...[15, 100, 1e4, 1e9].flatMap((far) => [-far, far]),
];

/** Exporters round constants such as 1/6 and √2, and float16 rounds them further. */
const ACTIVATION_TOLERANCE = { single: 1e-4, half: 1.5e-3 };

const activation = (op: string, attributes: Node["attributes"], apply: (x: number) => number) => ({
  op,
  attributes,
  values: TEST_INPUTS.map(apply),
});

const ACTIVATIONS = [
  activation("HardSwish", {}, (x) => x * clamp(x / 6 + 0.5, 0, 1)),
  activation("Gelu", {}, (x) => 0.5 * x * (1 + erf(x / Math.SQRT2))),
  activation(
    "Gelu",
    { approximate: text("tanh") },
    (x) => 0.5 * x * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
  ),
  ...[1 / 6, 0.2].map((alpha) =>
    activation("HardSigmoid", { alpha: float(alpha) }, (x) => clamp(alpha * x + 0.5, 0, 1)),
  ),
];

/** Replaces a HardSwish, HardSigmoid or GELU that is decomposed into several nodes by a single node. */
export function fuseActivations({ model, tensorInfo, halfPrecision }: PassContext): void {
  const editor = new GraphEditor(model.graph);
  const tolerance = halfPrecision ? ACTIVATION_TOLERANCE.half : ACTIVATION_TOLERANCE.single;
  for (const root of possibleRoots(editor)) {
    const region = new ElementwiseRegion(editor, tensorInfo, root, false);
    if (!region.nodes.some((node) => isOp(node, "Clip", "Min", "HardSigmoid", "Erf", "Tanh"))) continue;
    const valuesOf = region.evaluate(TEST_INPUTS);
    // Try the last node first, because a decomposed HardSwish contains a HardSigmoid.
    for (const last of region.nodes.toReversed()) {
      const [closest] = ACTIVATIONS.map((known) => ({ ...known, error: maxError(known.values, valuesOf(last)) }))
        .filter(({ error }) => error <= tolerance)
        .sort((a, b) => a.error - b.error);
      if (!closest || region.leadingTo(last).length === 0) continue;
      region.fuse(last, closest.op, [], { ...closest.attributes });
      break;
    }
  }
  editor.finish();
}

const LAYER_NORM_TOLERANCE = 1e-6;

/** Replaces a decomposed LayerNorm (Ba et al., 2016) over the last axis by a single node. */
export function fuseLayerNorms({ model, tensorInfo }: PassContext): void {
  const editor = new GraphEditor(model.graph);
  for (const root of possibleRoots(editor)) {
    if (!editor.consumers(root).some((node) => isOp(node, "ReduceMean"))) continue;
    const region = new ElementwiseRegion(editor, tensorInfo, root, true);
    const width =
      [...region.constants.values()].find((row) => row.length > 1)?.length ?? tensorInfo.get(root)?.shape?.at(-1);
    const found = typeof width === "number" ? matchLayerNorm(region, width) : undefined;
    if (!found) continue;
    const { last, scale, bias, epsilon } = found;
    const parameters = Object.entries({ scale, bias }).map(([role, values]) =>
      editor.addConstant(`${last.outputs[0]}_${role}`, floatTensor(values)),
    );
    region.fuse(last, "LayerNormalization", parameters, { epsilon: float(epsilon) });
  }
  editor.finish();
}

function normalized(row: Row, epsilon: number): Row {
  const centre = mean(row);
  const spread = Math.sqrt(mean(row.map((value) => (value - centre) ** 2)) + epsilon);
  return row.map((value) => (value - centre) / spread);
}

/**
 * Finds the first node that computes scale · normalized(x) + bias, with `scale` and `bias` of shape [width]. A later
 * match could be the start of another LayerNorm, and any Mul and Add that follow are folded by a later pass.
 */
function matchLayerNorm(
  region: ElementwiseRegion,
  width: number,
): { last: Node; scale: Row; bias: Row; epsilon: number } | undefined {
  // A row and its negative determine the scale and bias. A tiny row (for epsilon) and a large row verify them.
  const row = Array.from({ length: width }, (_, at) => (-1) ** at * (1 + Math.sin(at) / 4));
  const checks = [1e-3, 1e3].map((size) => row.map((_, at) => size * (0.5 + Math.cos(2.3 * at) ** 3)));
  const [plus, minus, ...checked] = [row, row.map((value) => -value), ...checks].map((each) => region.evaluate(each));
  const epsilons = [...region.constants.values()].filter((values) => values.length === 1 && values[0] >= 0).flat();
  for (const last of region.nodes) {
    if (plus(last).length !== width || region.leadingTo(last).length === 0) continue;
    const bias = plus(last).map((value, at) => (value + minus(last)[at]) / 2);
    for (const epsilon of [...epsilons, 0]) {
      const scale = normalized(row, epsilon).map((value, at) => (plus(last)[at] - bias[at]) / value);
      const expected = checks.map((each) => normalized(each, epsilon).map((value, at) => value * scale[at] + bias[at]));
      const fits = expected.every((values, index) => maxError(values, checked[index](last)) <= LAYER_NORM_TOLERANCE);
      if (fits) return { last, scale, bias, epsilon };
    }
  }
  return undefined;
}
