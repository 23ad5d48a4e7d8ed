import { expect, it } from "vitest";
import { Sobol } from "../../../src/optimizer/samplers/qmc.js";
import { createStudy } from "../../../src/optimizer/study/study.js";

const range = (count: number) => [...Array(count).keys()];

/** From SciPy's `qmc.Sobol(13, scramble=False)`, times 1024. SciPy lists the points in Gray code order. */
const KNOWN: [number, number[]][] = [
  [2, [768, 256, 256, 256, 768, 768, 256, 768, 768, 768, 768, 768, 256]],
  [100, [424, 264, 792, 744, 904, 760, 24, 488, 648, 712, 472, 696, 488]],
  [1023, [1, 771, 627, 149, 191, 449, 143, 633, 353, 871, 695, 37, 133]],
];

it.each(KNOWN)("point %i is SciPy's before scrambling", (index, expected) => {
  const sobol = new Sobol();
  expect(range(13).map((dimension) => sobol.digits(index ^ (index >> 1), dimension) / 2 ** 22)).toEqual(expected);
});

it("QMC puts one of 64 trials in every 64th of each range, and in every such box of the first two", () => {
  const search_space = Object.fromEntries(range(40).map((at) => [`x${at}`, { type: "float", low: 0, high: 1 }]));
  const study = createStudy({ search_space, search_algo: "QMC", seed: 3 });
  const points = range(64).map(() => Object.values(study.ask()?.params ?? {}) as number[]);
  const cells = (cellOf: (point: number[]) => unknown) => new Set(points.map(cellOf)).size;
  for (const at of range(40)) expect(cells((point) => Math.floor(64 * point[at]))).toBe(64);
  for (const across of [2, 4, 8, 16, 32]) {
    expect(cells(([x, y]) => `${Math.floor(x * across)},${Math.floor((y * 64) / across)}`)).toBe(64);
  }
});
