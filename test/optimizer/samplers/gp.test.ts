import { expect, it } from "vitest";
import { Axes } from "../../../src/optimizer/samplers/encoding.js";
import {
  fitKernel,
  KernelDistance,
  logStandardEi,
  posterior,
} from "../../../src/optimizer/samplers/gaussian-process.js";
import { parseSpace } from "../../../src/optimizer/space/space.js";
import { createRandom } from "../../../src/util/random.js";

const unit = { type: "float", low: 0, high: 1 };
const metric = new KernelDistance(new Axes(parseSpace({ x: unit, y: unit }).layout).all);

it("the posterior of two observations is the textbook's", () => {
  const [a, b, query] = [Float64Array.of(0.1, 0.2), Float64Array.of(0.7, 0.4), Float64Array.of(0.3, 0.5)];
  const relevances = Float64Array.of(2, 0.5);
  const k = (p: Float64Array, q: Float64Array) => {
    const r = Math.sqrt(3 * (2 * (p[0] - q[0]) ** 2 + 0.5 * (p[1] - q[1]) ** 2));
    return (1 + Math.sqrt(5) * r + (5 * r * r) / 3) * Math.exp(-Math.sqrt(5) * r);
  };
  // uᵀK⁻¹v, with the 2×2 inverse written out.
  const form = (u: number[], v: number[]) =>
    (1.2 * u[0] * v[0] + 1.1 * u[1] * v[1] - k(a, b) * (u[0] * v[1] + u[1] * v[0])) / (1.1 * 1.2 - k(a, b) ** 2);
  const y = [-1, 2];
  const reach = [k(a, query), k(b, query)];
  const found = posterior(metric, relevances, [a, b], [0.1, 0.2], Float64Array.from(y))(query);
  expect(found.mean).toBeCloseTo(form(reach, y), 12);
  expect(found.deviation ** 2).toBeCloseTo((form(y, y) / 2) * (1 - form(reach, reach)), 12);

  const pending = posterior(metric, relevances, [a, b, query], [0.1, 0.2, 1e-8], Float64Array.from(y))(query);
  expect(pending.mean).toBeCloseTo(found.mean, 12);
  expect(pending.deviation).toBeLessThan(1e-3);
});

it.each([-10, -4.5, -3, -1, 0, 2])("the expected improvement at z = %f is the integral's", (z) => {
  let integral = 0;
  for (let gain = 5e-4; gain < 12; gain += 1e-3) integral += gain * Math.exp(-0.5 * (gain - z) ** 2) * 1e-3;
  expect(Math.abs(logStandardEi(z) - Math.log(integral / Math.sqrt(2 * Math.PI)))).toBeLessThan(0.01);
});

it("the fit finds which axis matters, and how much noise there is", () => {
  const random = createRandom(1);
  const positions = Array.from({ length: 50 }, () => Float64Array.of(random(), random()));
  const targets = (noise: number) => Float64Array.from(positions, ([x]) => Math.sin(8 * x) + noise * (random() - 0.5));
  const [clean, noisy] = [0, 1].map((noise) => fitKernel(metric, positions, targets(noise)));
  expect(clean.relevances[0]).toBeGreaterThan(30 * clean.relevances[1]);
  expect(noisy.noise).toBeGreaterThan(30 * clean.noise);
});
