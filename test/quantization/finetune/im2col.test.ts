import { expect, test } from "vitest";
import type { Tensor } from "../../../src/onnx/tensor.js";
import { matrixOrder, PatchSampler } from "../../../src/quantization/algorithms/reconstruction/im2col.js";
import { asMatrix } from "../../../src/quantization/algorithms/reconstruction/problem.js";
import { UNCONTROLLED } from "../../../src/util/control.js";
import { randomTensor, runModel } from "../../support/models.js";
import { GEOMETRIES, type Geometry, layersOf, singleLayer, testRandom } from "./fixtures.js";

const held = (tensor: Tensor) => ({ dims: tensor.dims, read: () => tensor });

async function sampleOf(geometry: Geometry, batches: { size: number; rows: number }[], limit: number) {
  const model = singleLayer(geometry);
  const [layer] = layersOf(model);
  const ran = [];
  for (const [seed, batch] of batches.entries()) {
    const x = randomTensor([batch.rows, ...geometry.input], seed);
    ran.push({ ...batch, input: held(x), output: held((await runModel(model, { x })).y) });
  }
  return { layer, ran, ...new PatchSampler().sample(layer, ran, limit, testRandom(), UNCONTROLLED) };
}

const BATCHES = [3, 2].map((size) => ({ size, rows: size }));

test.each(Object.entries(GEOMETRIES))("weights times patches give the runtime's own %s", async (_, geometry) => {
  for (const limit of [Infinity, 4]) {
    const { layer, ran, patches, targets } = await sampleOf(geometry, BATCHES, limit);
    const weights = asMatrix(layer, matrixOrder(layer), layer.weight);
    const [[, outputs, depth], rows] = [weights.dims, patches.dims[2]];
    const all = ran.reduce((sum, { output }) => sum + output.read().data.length, 0) / layer.outputChannels;
    expect(rows).toBe(Math.min(all, limit));
    const errors = targets.data.map((target, at) => {
      const [channel, row] = [Math.floor(at / rows), at % rows];
      let rest = target;
      for (let k = 0; k < depth; k++) {
        rest -=
          weights.data[channel * depth + k] * patches.data[(Math.floor(channel / outputs) * depth + k) * rows + row];
      }
      return Math.abs(rest);
    });
    expect(Math.max(...targets.data)).toBeGreaterThan(0.5);
    expect(Math.max(...errors)).toBeLessThan(1e-4);
  }
});

test("the repeats that fill a fixed batch are left out", async () => {
  const { ran, patches } = await sampleOf({ op: "Gemm", input: [1], weight: [1, 2] }, [{ size: 3, rows: 8 }], Infinity);
  expect(patches.data).toEqual(ran[0].input.read().data.slice(0, 3));
});
