import { float } from "../../onnx/attributes.js";
import { isOp, type Node } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import { Editor } from "./editor.js";
import type { Context } from "./pass.js";
import { deviation, mean, possibleRoots, Region, type Row } from "./region.js";

const TOLERANCE = 1e-6;

/** LayerNorm (Ba et al., 2016) over the last axis, when spelt out in several nodes, becomes one. */
export function fuseLayerNorms({ model, facts }: Context): void {
  const editor = new Editor(model.graph);
  for (const root of possibleRoots(editor)) {
    if (!editor.consumers(root).some((node) => isOp(node, "ReduceMean"))) continue;
    const region = new Region(editor, facts, root, true);
    const width =
      [...region.constants.values()].find((row) => row.length > 1)?.length ?? facts.get(root)?.shape?.at(-1);
    const found = typeof width === "number" ? recognise(region, width) : undefined;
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
 * The first node that computes scale · normalized(x) + bias, with `scale` and `bias` [width]. A later one could be the
 * start of another LayerNorm; any Mul and Add that follow are folded in afterwards.
 */
function recognise(region: Region, width: number): { last: Node; scale: Row; bias: Row; epsilon: number } | undefined {
  // A row and its negative give the scale and the bias. Others check them: a faint one shows where epsilon goes.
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
      const fits = expected.every((values, index) => deviation(values, checked[index](last)) <= TOLERANCE);
      if (fits) return { last, scale, bias, epsilon };
    }
  }
  return undefined;
}
