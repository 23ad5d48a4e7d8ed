import { afterAll, expect, test, vi } from "vitest";
import { floatTensor, numbersOf } from "../../../src/onnx/tensor.js";
import { adaquant } from "../../../src/quantization/algorithms/adaquant.js";
import { adaround, CODE_COST } from "../../../src/quantization/algorithms/adaround.js";
import { gptq } from "../../../src/quantization/algorithms/gptq.js";
import { type Relaxation, runAdam } from "../../../src/quantization/algorithms/reconstruction/adam.js";
import {
  buildProblem,
  type Problem,
  writeLossGradient,
} from "../../../src/quantization/algorithms/reconstruction/problem.js";
import { finetuneSchemas } from "../../../src/quantization/config/params.js";
import { cholesky } from "../../../src/quantization/linalg/cholesky.js";
import { type Matrix, setBlock, TensorEngine, zeros } from "../../../src/quantization/linalg/matrix.js";
import { UNCONTROLLED } from "../../../src/util/control.js";
import { median } from "../../../src/util/math.js";
import { randomTensor } from "../../support/models.js";
import { smoothTensor, testRandom } from "./fixtures.js";

const engine = new TensorEngine("cpu");
afterAll(() => engine.release());
const context = { engine, random: testRandom(), control: UNCONTROLLED, samples: 1 };

const [GROUPS, OUTPUTS, ROWS] = [2, 2, 90];

function problemOf(depth: number, outputs = OUTPUTS): Promise<Problem> {
  const random = testRandom();
  const dims = [GROUPS, outputs, depth];
  const filled = (value: (at: number) => number) =>
    floatTensor(
      zeros(dims).data.map((_, at) => value(at)),
      dims,
    );
  const step = filled(() => 0.1 + 0.1 * random());
  const error = filled((at) => (random() - 0.5) * step.data[at]);
  const patches = smoothTensor([GROUPS, depth, ROWS], "patches");
  const residual = randomTensor([GROUPS, outputs, ROWS], "residual", 0.3);
  const choices = { error, step, lowest: filled(() => -2), highest: filled(() => 2) };
  return buildProblem(engine, { ...choices, patches, residual }, { damping: 0.01, depth });
}

/** One channel's loss, computed from the rows rather than from the Hessian. */
function lossOf({ patches, residual, ridge }: Problem, channel: number, deltas: number[]): number {
  const first = Math.floor(channel / OUTPUTS) * deltas.length;
  let loss = deltas.reduce((sum, delta, k) => sum + ridge.data[first + k] * delta ** 2, 0);
  for (let row = 0; row < ROWS; row++) {
    const change = deltas.reduce((sum, delta, k) => sum + delta * patches.data[(first + k) * ROWS + row], 0);
    loss += (residual.data[channel * ROWS + row] - change) ** 2 / ROWS;
  }
  return loss;
}

const rowOf = ({ data, dims }: Problem["error"], row: number) => [...data.subarray(row * dims[2], (row + 1) * dims[2])];

function deltasOf({ error, step }: Problem, channel: number, offsets: number[]): number[] {
  return rowOf(error, channel).map((value, k) => value + rowOf(step, channel)[k] * offsets[k]);
}

async function gradientOf(problem: Problem, relaxation: Relaxation, variable: Problem["error"], step: number) {
  const schedule = Object.entries(relaxation.schedule(step));
  const numbers = Object.fromEntries(schedule.map(([name, value]) => [name, floatTensor([value])]));
  const { shrinkage: _, factored: _factored, ...tensors } = problem;
  const feeds = { ...tensors, ...relaxation.constants, ...numbers, variable };
  const names = Object.fromEntries(schedule.map(([name]) => [name, name]));
  const { gradient } = await engine.run(`${relaxation.name} gradient ${step}`, feeds, (f) => ({
    gradient: relaxation.gradient(f, "variable", (delta) => writeLossGradient(f, delta), names),
  }));
  return gradient;
}

function expectSlopes(found: number[], loss: (point: number[]) => number, point: number[]) {
  const slopes = point.map(
    (value, k) => (loss(point.with(k, value + 1e-5)) - loss(point.with(k, value - 1e-5))) / 2e-5,
  );
  const largest = Math.max(...slopes.map(Math.abs));
  expect(largest).toBeGreaterThan(0);
  for (const [k, slope] of slopes.entries()) expect(found[k] / largest).toBeCloseTo(slope / largest, 3);
}

test.each([
  { step: 0, beta: undefined },
  { step: 20, beta: 20 },
  { step: 60, beta: 11 },
])("AdaRound's gradient at step $step is that of the paper's loss", async ({ step, beta }) => {
  const problem = await problemOf(7);
  const relaxation = adaround(problem, finetuneSchemas.adaround.parse({ num_iterations: 100, reg_param: 0.002 }));
  const variable = randomTensor([GROUPS, OUTPUTS, 7], "variable", 0.9);
  const gradient = await gradientOf(problem, relaxation, variable, step);
  for (let channel = 0; channel < GROUPS * OUTPUTS; channel++) {
    const power = (k: number) => rowOf(problem.hessian, Math.floor(channel / OUTPUTS) * 7 + k)[k];
    const cost = rowOf(problem.step, channel).reduce((sum, size, k) => sum + (size ** 2 * power(k)) / 7, 0);
    const loss = (halves: number[]) => {
      const ups = halves.map((half) => Math.max(0, Math.min(1.2 / (1 + Math.exp(-2 * half)) - 0.1, 1)));
      const offsets = rowOf(problem.error, channel).map((error, k) => (error > 0 ? -1 : 0) + ups[k]);
      const penalty = beta ? ups.reduce((sum, up) => sum + 1 - Math.abs(2 * up - 1) ** beta, 0) : 0;
      return (CODE_COST / cost) * lossOf(problem, channel, deltasOf(problem, channel, offsets)) + 0.002 * penalty;
    };
    expectSlopes(rowOf(gradient, channel), loss, rowOf(variable, channel));
  }
});

test("AdaQuant's gradient is that of half the loss, at the rounded weights", async () => {
  const problem = await problemOf(7);
  const variable = randomTensor([GROUPS, OUTPUTS, 7], "variable", 0.3);
  const gradient = await gradientOf(problem, adaquant(problem, finetuneSchemas.adaquant.parse({})), variable, 0);
  for (let channel = 0; channel < GROUPS * OUTPUTS; channel++) {
    const steps = rowOf(problem.step, channel);
    const offsets = rowOf(variable, channel).map((value, k) => Math.max(-2, Math.min(Math.round(value / steps[k]), 2)));
    const loss = (deltas: number[]) => lossOf(problem, channel, deltas) / 2;
    expectSlopes(rowOf(gradient, channel), loss, deltasOf(problem, channel, offsets));
  }
});

test.each([{}, { batch_size: 4 }])(
  "leaving frozen weights out of AdaRound's steps changes no code: %j",
  async (given) => {
    const problem = await problemOf(40, 32);
    const options = finetuneSchemas.adaround.parse({ num_iterations: 200, ...given });
    const relaxation = adaround(problem, options);
    /** The result, and for each call of the runtime the weights that it was given and their variables afterwards. */
    const solve = async (frozenAt?: number) => {
      const run = vi.spyOn(engine, "run");
      const seeded = { ...context, random: testRandom(), samples: 8 };
      const { data: offsets } = await runAdam(problem, { ...relaxation, frozenAt }, options, seeded);
      const outputs: Record<string, Matrix>[] = await Promise.all(run.mock.results.map(({ value }) => value));
      const calls = run.mock.calls.flatMap(([, { variable, activeSet }], call) =>
        variable ? [{ active: activeSet ? numbersOf(activeSet) : [...offsets.keys()], after: outputs[call] }] : [],
      );
      run.mockRestore();
      return { offsets, calls };
    };
    const [packed, full] = [await solve(relaxation.frozenAt), await solve()];
    expect(packed.calls.at(-1)?.active.length).toBeLessThan(packed.offsets.length / 4);
    expect(full.offsets.filter(Boolean).length).toBeGreaterThan(100);

    // A weight that counts as frozen keeps its code to the end, even when it is not left out.
    const final = full.calls[full.calls.length - 1].after.offsets.data;
    for (const { after } of full.calls) {
      const isFrozen = (at: number) => Math.abs(after.variable.data[at]) >= (relaxation.frozenAt as number);
      expect([...final.keys()].filter((at) => isFrozen(at) && after.offsets.data[at] !== final[at])).toEqual([]);
    }
    // The other weights follow the same path, which shows a fault long before it changes a code.
    for (const [call, { active, after }] of packed.calls.entries()) {
      const drifts = active.map((at, k) => Math.abs(after.variable.data[k] - full.calls[call].after.variable.data[at]));
      expect(median(drifts)).toBeLessThan(1e-3);
    }
    // Vector and scalar instructions round differently, which can tip a near tie.
    expect(full.offsets.filter((offset, at) => offset !== packed.offsets[at]).length).toBeLessThanOrEqual(2);
  },
);

test("the Cholesky factor multiplies back to the matrix and the rows below it, across panels", async () => {
  const { hessian, crossTerm } = await problemOf(53);
  const stacked = zeros([GROUPS, 55, 53]);
  setBlock(stacked, 0, 0, hessian);
  setBlock(stacked, 53, 0, crossTerm);
  const factor = (await cholesky(engine, stacked)) as Problem["hessian"];
  for (let row = 0; row < GROUPS * 55; row++) {
    for (let column = 0; column <= Math.min(row % 55, 52); column++) {
      const [left, right] = [rowOf(factor, row), rowOf(factor, row - (row % 55) + column).slice(0, column + 1)];
      expect(right.reduce((sum, value, k) => sum + value * left[k], 0)).toBeCloseTo(rowOf(stacked, row)[column], 4);
    }
  }
  expect(await cholesky(engine, floatTensor([1, 2, 2, 1], [1, 2, 2]))).toBeUndefined();
});

test("the sweep alone beats nearest rounding, and after the descent no single code can do better", async () => {
  const problem = await problemOf(53);
  const solve = (rounds: number) => gptq(problem, finetuneSchemas.gptq.parse({ rounds }), context);
  const [swept, settled] = [await solve(0), await solve(100)];
  for (let channel = 0; channel < GROUPS * OUTPUTS; channel++) {
    const loss = (offsets: number[]) => lossOf(problem, channel, deltasOf(problem, channel, offsets));
    const offsets = rowOf(settled, channel);
    expect(loss(rowOf(swept, channel))).toBeLessThan(loss(offsets.map(() => 0)));
    expect(loss(offsets)).toBeLessThanOrEqual(loss(rowOf(swept, channel)));
    const neighbours = offsets.flatMap((offset, k) =>
      [offset - 1, offset + 1].filter((other) => Math.abs(other) <= 2).map((other) => loss(offsets.with(k, other))),
    );
    expect(Math.min(...neighbours)).toBeGreaterThan(loss(offsets) - 1e-6);
  }
});

test("a Hessian that is just short of positive definite is damped and tried again", async () => {
  const pair = (first: number, second: number) => floatTensor([first, second], [1, 1, 2]);
  const hessian = floatTensor([1, 1.0001, 1.0001, 1], [1, 2, 2]);
  const choices = { error: pair(0.4, 0.4), step: pair(1, 1), lowest: pair(-2, -2), highest: pair(2, 2) };
  const problem = { ...(await problemOf(2)), ...choices, hessian, crossTerm: pair(0, 0) };
  const { data } = await gptq(problem, finetuneSchemas.gptq.parse({ rounds: 0 }), context);
  expect(data[0] + data[1]).toBe(-1);
});
