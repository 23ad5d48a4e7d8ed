import fc from "fast-check";
import { expect, test } from "vitest";
import { hintsOf, pairsOf } from "../../src/evaluation/output-pairs.js";
import { alignFrames, alignRows, assignRows } from "../../src/evaluation/row-assignment.js";
import { int } from "../../src/onnx/graph.js";
import { floatTensor, int64Tensor, type Tensor } from "../../src/onnx/tensor.js";
import { withSession } from "../../src/runtime/session.js";
import { randomTensor } from "../support/models.js";
import { type Sketch, sketch } from "../support/sketch.js";

const rowsOf = (values: ArrayLike<number>) => ({ values: Float32Array.from(values), count: values.length, width: 1 });
const list = fc.array(fc.integer({ min: -9, max: 9 }), { maxLength: 5 });

test("rows in any order get the cheapest assignment", () => {
  const cheapest = ([first, ...rest]: number[], right: number[]): number =>
    first === undefined
      ? 0
      : Math.min(...right.map((value, at) => (first - value) ** 2 + cheapest(rest, right.toSpliced(at, 1))));
  fc.assert(
    fc.property(list, list, (a, b) => {
      const paired = assignRows(rowsOf(a), rowsOf(b)).pairs.filter((pair) => !pair.includes(-1));
      const cost = paired.reduce((sum, [i, j]) => sum + (a[i] - b[j]) ** 2, 0);
      expect(cost).toBe(a.length < b.length ? cheapest(a, b) : cheapest(b, a));
    }),
  );
});

test("rows in order get the cheapest alignment", () => {
  const cheapest = (a: number[], b: number[]): number => {
    if (a.length === 0 || b.length === 0) return [...a, ...b].reduce((sum, value) => sum + value ** 2, 0);
    const [restA, restB] = [a.slice(1), b.slice(1)];
    return Math.min(
      (a[0] - b[0]) ** 2 + cheapest(restA, restB),
      a[0] ** 2 + cheapest(restA, b),
      b[0] ** 2 + cheapest(a, restB),
    );
  };
  fc.assert(fc.property(list, list, (a, b) => alignRows(rowsOf(a), rowsOf(b)).cost === cheapest(a, b)));
});

test.each([1, 2])("a waveform with %i more frames costs only those", (frames) => {
  const wave = [...randomTensor([100 * 256]).data];
  const longer = wave
    .toSpliced(80 * 256, 0, ...Array(256 * (frames - 1)).fill(1))
    .toSpliced(20 * 256, 0, ...Array(256).fill(1));
  expect(alignFrames(rowsOf(wave), rowsOf(longer)).cost).toBe(256 * frames);
});

test("a frame that moves costs only itself, though the lengths are equal", () => {
  const [wave, frame] = [[...randomTensor([100 * 300]).data], Array(300).fill(1)];
  const [early, late] = [20, 80].map((at) => rowsOf(wave.toSpliced(at * 300, 0, ...frame)));
  expect(alignFrames(early, late).cost).toBe(600);
});

/** The noise energy [samples][outputs] between a model's outputs on two inputs, which stand for two models. */
function noiseBetween(draw: (g: Sketch) => string | string[], exact: Tensor, actual: Tensor) {
  const model = sketch({ x: ["batch", ...exact.dims.slice(1)] }, draw);
  const [rows] = exact.dims;
  return withSession(model, {}, async (session) => {
    const [left, right] = [await session.run({ x: exact }), await session.run({ x: actual })];
    const pairs = pairsOf(left, right, { feeds: {}, size: rows, rows }, hintsOf(session, model.graph));
    return pairs.map((outputs) => outputs.map(({ energy }) => energy.noise));
  });
}

const row = (...values: number[]) => floatTensor(values, [1, values.length]);
const BOXES = floatTensor([0, 0, 1, 1, 5, 5, 6, 6, 9, 9, 10, 10], [3, 4]);

test("outputs of one TopK are matched together in each sample, and a fixed output is not", async () => {
  const draw = (g: Sketch) => {
    const [best, rows] = g.many("TopK", ["x", [2]], 2);
    return [best, rows, g.op("Gather", [BOXES, rows]), g.op("Identity", ["x"])];
  };
  const noise = await noiseBetween(
    draw,
    floatTensor([9, 8, 0, 0, 8, 9], [2, 3]),
    floatTensor([8, 9, 0, 0, 8, 9], [2, 3]),
  );
  expect(noise).toEqual([
    [2, 0, 0, 2],
    [0, 0, 0, 0],
  ]);
});

test("an output has a fixed order again after a sum, a scatter or a threshold", async () => {
  const draw = (g: Sketch) => {
    const [best, rows] = g.many("TopK", ["x", [2]], 2);
    const chosen = g.op("Mul", [
      g.op("Gather", [floatTensor([1, 0, 0, 1], [2, 2]), rows]),
      g.op("Unsqueeze", [best, [2]]),
    ]);
    return [
      g.op("ReduceSum", [chosen, [1]], { keepdims: int(0) }),
      g.op("ScatterElements", ["x", rows, best], { axis: int(1) }),
      g.op("Sub", ["x", g.op("Slice", [best, [1], [2], [1]])]),
    ];
  };
  expect(await noiseBetween(draw, row(1, 3), row(3, 1))).toEqual([[8, 8, 8]]);
});

test("a box that only one model finds costs its energy", async () => {
  const draw = (g: Sketch) => {
    const kept = g.op("NonMaxSuppression", [
      { ...BOXES, dims: [1, 3, 4] },
      g.op("Unsqueeze", ["x", [1]]),
      [3],
      0.5,
      0.5,
    ]);
    return g.op("Gather", [BOXES, g.op("Gather", [kept, int64Tensor([2], [])], { axis: int(1) })]);
  };
  expect(await noiseBetween(draw, row(1, 2, 3), row(3, 2, 1))).toEqual([[0]]);
  expect(await noiseBetween(draw, row(1, 2, 3), row(3, 0, 1))).toEqual([[122]]);
  expect(await noiseBetween(draw, row(0, 0, 0), row(1, 0, 0))).toEqual([[2]]);
  expect(await noiseBetween(draw, row(0, 0, 0), row(0, 0, 0))).toEqual([[0]]);
});

test.each<[string, (g: Sketch) => string, number]>([
  ["NonZero", (g) => g.op("NonZero", ["x"]), 1],
  ["Compress", (g) => g.op("Compress", ["x", g.op("Reshape", [g.op("Greater", ["x", 0]), [-1]])]), 4],
  ["Unique", (g) => g.op("Unique", ["x"]), 4],
])("a row that %s loses does not shift the others", async (_, draw, noise) => {
  expect(await noiseBetween(draw, row(0, 2, 7, 20), row(0, 0, 7, 20))).toEqual([[noise]]);
});

test("frames that are repeated for predicted durations are aligned", async () => {
  const draw = (g: Sketch) => {
    const first = g.op("Expand", [floatTensor([1]), g.cast(g.op("Reshape", ["x", [1]]), "int64")]);
    return g.op("Unsqueeze", [g.concat(0, first, floatTensor([9, -9, 5])), [0]]);
  };
  expect(await noiseBetween(draw, row(2), row(3))).toEqual([[1]]);
});
