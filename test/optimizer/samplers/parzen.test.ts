import { expect, it } from "vitest";
import { Axes } from "../../../src/optimizer/samplers/encoding.js";
import { Parzen } from "../../../src/optimizer/samplers/tpe.js";
import { parseSpace } from "../../../src/optimizer/space/space.js";

const { all } = new Axes(parseSpace({ x: { type: "float", low: 0, high: 1 }, kind: ["a", "b"] }).layout);
const bandwidths = [
  { width: 0.1, uniformShare: 0 },
  { width: 0, uniformShare: 0.2 },
];

it("is a mixture of joint kernels and a prior, flat where a trial has no value", () => {
  const centres = [Float64Array.of(0.4, 0.25), Float64Array.of(Number.NaN, 0.75)];
  const parzen = new Parzen(all, bandwidths, centres, [0.5, 0.3], 0.2);
  // The normal density one deviation from its centre is 0.241971 / 0.1.
  expect(Math.exp(parzen.logDensity(Float64Array.of(0.5, 0.25)))).toBeCloseTo(0.5 * 2.41971 * 1.8 + 0.3 * 0.2 + 0.2, 4);
  expect(Math.exp(parzen.logDensity(Float64Array.of(0.5, 0.75)))).toBeCloseTo(0.5 * 2.41971 * 0.2 + 0.3 * 1.8 + 0.2, 4);
});
