import { expect, it } from "vitest";
import { Network } from "../../src/quantization/ops/network.js";
import type { GroupCosts } from "../../src/sensitivity/layer-groups.js";
import { mergeSharers } from "../../src/sensitivity/shared-groups.js";
import { sketch } from "../support/sketch.js";

it("gives layers that share a weight one choice, and counts its bytes once", () => {
  const model = sketch({ x: [1, 32] }, (g) => {
    const shared = g.random([32, 32]);
    return [shared, g.random([32, 32]), shared, shared].reduce((x, weight) => g.op("MatMul", [x, weight]), "x");
  });
  const layers = [...new Network(model, new Map()).layers.values()];
  const [weightBytes, nodeBytes] = [32 * 32 + 32 * 4, 300];
  const groups = layers.map(
    ({ node }, at): GroupCosts => ({
      layers: [node.name],
      workload: { kind: "matrix", rows: 2, depth: 32, widths: [32] },
      options: [
        {
          kernel: "dynamic",
          format: { spec: "Int8Spec", bits: 8 },
          alpha: null,
          bytes: weightBytes + nodeBytes,
          noise: at + 1,
        },
      ],
    }),
  );
  expect(mergeSharers(groups, layers)).toMatchObject([
    groups[1],
    {
      layers: ["MatMul0", "MatMul2", "MatMul3"],
      workload: { rows: 6 },
      options: [{ bytes: weightBytes + 3 * nodeBytes, noise: 8 }],
    },
  ]);
});
