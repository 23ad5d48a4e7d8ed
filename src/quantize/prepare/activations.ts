import { float, text } from "../../onnx/attributes.js";
import { isOp, type Node } from "../../onnx/graph.js";
import { Editor } from "./editor.js";
import type { Context } from "./pass.js";
import { clamp, deviation, erf, possibleRoots, Region } from "./region.js";

/** Dense where the functions bend, and then far out, where a stray Clip would show. */
const POINTS = [
  ...Array.from({ length: 65 }, (_, step) => (step - 32) / 4),
  ...[15, 100, 1e4, 1e9].flatMap((far) => [-far, far]),
];

/** Exporters round constants such as 1/6 and √2, and float16 rounds them further. */
const TOLERANCE = { single: 1e-4, half: 1.5e-3 };

const activation = (op: string, attributes: Node["attributes"], apply: (x: number) => number) => ({
  op,
  attributes,
  values: POINTS.map(apply),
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

/** HardSwish, HardSigmoid and GELU that are spelt out in several nodes become one. */
export function fuseActivations({ model, facts, halfPrecision }: Context): void {
  const editor = new Editor(model.graph);
  const tolerance = halfPrecision ? TOLERANCE.half : TOLERANCE.single;
  for (const root of possibleRoots(editor)) {
    const region = new Region(editor, facts, root, false);
    if (!region.nodes.some((node) => isOp(node, "Clip", "Min", "HardSigmoid", "Erf", "Tanh"))) continue;
    const valuesOf = region.evaluate(POINTS);
    // From the end, since a HardSwish has a HardSigmoid in it.
    for (const last of region.nodes.toReversed()) {
      const [closest] = ACTIVATIONS.map((known) => ({ ...known, error: deviation(known.values, valuesOf(last)) }))
        .filter(({ error }) => error <= tolerance)
        .sort((a, b) => a.error - b.error);
      if (!closest || region.leadingTo(last).length === 0) continue;
      region.fuse(last, closest.op, [], { ...closest.attributes });
      break;
    }
  }
  editor.finish();
}
