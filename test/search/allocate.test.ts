import fc from "fast-check";
import { expect, test } from "vitest";
import { allocateWithin, totalsOf } from "../../src/search/strategies/allocate.js";
import { createRandom } from "../../src/util/random.js";

const FREE = { bytes: Infinity, ms: Infinity };

/** Layers of unlike sensitivity, with two kernels and three widths each. */
function layersOf(seed: number, count: number) {
  const random = createRandom(seed);
  return Array.from({ length: count }, () => {
    const [size, weights, inputs] = [1 + random(), 10 ** (2 * random()), 10 ** (2 * random())];
    return [4, 5, 6].flatMap((bits) =>
      [1, 1.5].map((slow) => ({
        bytes: size * bits,
        ms: size * slow,
        noise: weights * 4 ** (5 - bits) + inputs / slow ** 6,
      })),
    );
  });
}

function everyAllocation(layers: ReturnType<typeof layersOf>) {
  const all = layers.reduce<number[][]>(
    (some, choices) => some.flatMap((picks) => choices.map((_, at) => [...picks, at])),
    [[]],
  );
  return all.map((picks) => totalsOf(layers, picks));
}

test("an allocation keeps to both limits, and is within 1.5 dB of a brute-force search's", () => {
  const share = fc.double({ min: 0, max: 1, noNaN: true });
  const property = fc.property(fc.nat(), share, share, (seed, bytes, ms) => {
    const layers = layersOf(seed, 5);
    const least = totalsOf(layers, [0, 0, 0, 0, 0]);
    const limits = { bytes: least.bytes * (1.001 + bytes / 2), ms: least.ms * (1.001 + ms / 2) };
    const found = totalsOf(layers, allocateWithin(layers, limits, FREE));
    const allowed = everyAllocation(layers).filter((each) => each.bytes <= limits.bytes && each.ms <= limits.ms);
    expect(found.bytes).toBeLessThanOrEqual(limits.bytes);
    expect(found.ms).toBeLessThanOrEqual(limits.ms);
    expect(found.noise).toBeLessThan(1.41 * Math.min(...allowed.map(({ noise }) => noise)));
  });
  fc.assert(property, { seed: 1, numRuns: 40 });
});

test("limits that nothing meets give the smallest and quickest allocation", () => {
  expect(allocateWithin(layersOf(1, 3), { bytes: 1, ms: 0.1 }, FREE)).toEqual([0, 0, 0]);
});

test("time is not spent on a gain that is worth less, even without a limit", () => {
  const layer = (gain: number) => [
    { bytes: 1, ms: 1, noise: 1 },
    { bytes: 1, ms: 2, noise: 1 - gain },
  ];
  expect(allocateWithin([layer(0.001), layer(0.9)], FREE, { bytes: Infinity, ms: 8 })).toEqual([0, 1]);
});
