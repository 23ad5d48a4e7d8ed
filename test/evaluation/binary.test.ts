import { join } from "node:path";
import { expect, it } from "vitest";
import type { MetricName } from "../../src/evaluation/metrics/metrics.js";
import { Reference } from "../../src/evaluation/reference.js";
import { score } from "../../src/evaluation/score.js";
import { createNode } from "../../src/onnx/graph.js";
import { floatTensor } from "../../src/onnx/tensor.js";
import { createSession } from "../../src/runtime/session.js";
import { UNCONTROLLED } from "../../src/util/control.js";
import { StepCache } from "../../src/util/step-cache.js";
import { datasetOf, runModel } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";
import { sketch } from "../support/sketch.js";

// The first batch alone would pass for probabilities.
const LOGITS = [
  [0.2, 0.3, 0.9, 0.6],
  [-2, 3, -0.1, 4],
];
const LABELS = [
  [1, 1, 1, 0],
  [0, 1, 0, 0],
];

/** Scores a model whose logits are 0.25 lower than the float one's. */
async function scoreOf(metric: MetricName, op: string, dims: number[]) {
  const model = sketch({ x: dims }, (g) => g.op(op, ["x"]));
  const lower = sketch({ x: dims }, (g) => g.op(op, [g.op("Sub", ["x", 0.25])]));
  for (const { graph } of [model, lower]) {
    // PyTorch numbers the outputs that are given no name. Only the first is scored.
    graph.nodes.push(createNode("Neg", ["x"], ["7"]));
    graph.outputs.push({ ...graph.outputs[0], name: "7" });
  }
  const plain = datasetOf(LOGITS.map((values) => ({ x: floatTensor(values, dims) })));
  const data = { ...plain, batch: (at: number) => ({ ...plain.batch(at), labels: Float64Array.from(LABELS[at]) }) };
  const folder = scratchFolder();
  const cache = new StepCache({ results: folder, claims: join(folder, "claims") }, 0);
  const job = { data, control: UNCONTROLLED };
  const reference = new Reference({
    data,
    identity: 0,
    cache,
    openSession: () => createSession(model),
    graph: () => model.graph,
  });
  const { values } = await score({ ...job, reference, metrics: [metric], run: ({ feeds }) => runModel(lower, feeds) });
  return values[metric];
}

it.each(["Identity", "Sigmoid"])("one score after %s is a yes or a no", async (op) => {
  for (const dims of [[4], [4, 1], [1, 1, 2, 2]]) expect(await scoreOf("accuracy", op, dims)).toBe(5 / 8);
  expect(await scoreOf("agreement", op, [1, 1, 2, 2])).toBe(7 / 8);
});

it("agreement takes a lone probability, but not what may be a regression's result", async () => {
  expect(await scoreOf("agreement", "Sigmoid", [4, 1])).toBe(7 / 8);
  await expect(scoreOf("agreement", "Identity", [4, 1])).rejects.toThrow(/one number/);
});
