// Adam (Kingma and Ba 2015) for AdaRound and AdaQuant. Its steps are written as ONNX graphs, so that they run on the
// runtime's SIMD kernels. The variable and its moments are [groups, outputs, depth].

import { createNode, int } from "../../../onnx/graph.js";
import { floatTensor, int64Tensor, type Tensor } from "../../../onnx/tensor.js";
import type { Tensors } from "../../../runtime/session.js";
import type { FinetuneOptions } from "../../config/params.js";
import { type Formula, type Matrix, zeros } from "../../linalg/matrix.js";
import { type Choices, type Problem, type SolverContext, writeDelta, writeLossGradient } from "./problem.js";

/** A continuous relaxation of the choice of integer codes, which Adam can optimize. */
export interface Relaxation {
  /** A unique name, under which the relaxation's compiled formulas are cached. */
  name: string;
  /** The variable's first value, [groups, outputs, depth]. */
  start: Matrix;
  /** Further feeds that the relaxation's formulas read, each with one value per weight. */
  constants: Record<string, Matrix>;
  /** The hyperparameters of a step, including `rate`. The step's formula may depend on which of them are present. */
  schedule(step: number): Record<string, number>;
  /** Writes the gradient. `lossGradient` writes Δ·hessian − crossTerm; `scheduled` names the step's hyperparameters. */
  gradient(
    f: Formula,
    variable: string,
    lossGradient: (delta: string) => string,
    scheduled: Record<string, string>,
  ): string;
  /** Writes the integer offsets that the variable rounds to. */
  offsets(f: Formula, variable: string): string;
  /** A weight is frozen once its variable is this far from zero. If set, the formulas may read only `constants`. */
  frozenAt?: number;
  /** `early_stop` waits until this step. */
  warmUp: number;
}

/** This many steps are unrolled into one call of the runtime. */
const STEPS_PER_CALL = 20;
/**
 * `early_stop` ends the run once the gain has grown by under 0.1% for a tenth of the steps, and at least `minSteps`.
 */
const PATIENCE = { growth: 1.001, fraction: 0.1, minSteps: 2 * STEPS_PER_CALL };
const [BETA1, BETA2] = [0.9, 0.999];

/** Writes Δ·hessian − crossTerm, estimated from a minibatch of rows. */
function writeBatchGradient(f: Formula, delta: string, rows: string): string {
  const [patches, residual] = ["patchRows", "residualRows"].map((all) => f.op("Gather", [all, rows], { axis: int(1) }));
  const outputError = f.of("Sub", f.of("MatMul", patches, f.transposed(delta)), residual);
  const lossGradient = f.of("MatMul", f.transposed(f.of("Div", outputError, "batchRows")), patches);
  return f.of("Add", lossGradient, f.of("Mul", delta, "ridge"));
}

function split(f: Formula, input: string, count: number): string[] {
  const outputs = Array.from({ length: count }, () => f.freshName());
  f.add(createNode("Split", [input], outputs, { num_outputs: int(count) }));
  return outputs;
}

type State = Record<"variable" | "moment1" | "moment2", string>;

/** Everything that one call's formula depends on, apart from the relaxation. */
interface Unrolling {
  /** The names of the scheduled hyperparameters. */
  names: string[];
  steps: number;
  batched: boolean;
  packed: boolean;
}

/** Writes unrolled Adam steps. All constant factors are folded into the rate, which saves passes over the weights. */
function writeSteps(f: Formula, relaxation: Relaxation, { names, steps, batched, packed }: Unrolling): State {
  const columns = names.map((name) => split(f, name, steps));
  const picks = batched ? split(f, "picks", steps) : [];
  let [variable, moment1, moment2] = ["variable", "moment1", "moment2"];
  // The small terms keep the moments from becoming denormal, which many CPUs are very slow at.
  moment1 = f.of("Add", moment1, 1e-25);
  // The second moment decays so slowly that it is enough to apply the decay once per call.
  moment2 = f.of("Add", f.of("Mul", moment2, BETA2 ** steps), 1e-24);
  for (let step = 0; step < steps; step++) {
    const scheduled = Object.fromEntries(names.map((name, index) => [name, columns[index][step]]));
    const full = (delta: string): string =>
      batched ? writeBatchGradient(f, delta, picks[step]) : writeLossGradient(f, delta);
    const lossGradient = (delta: string): string =>
      packed ? writePacked(f, full(writeUnpacked(f, delta, "frozenDeltas"))) : full(delta);
    const gradient = relaxation.gradient(f, variable, lossGradient, scheduled);
    moment1 = f.of("Add", f.of("Mul", moment1, BETA1), gradient);
    moment2 = f.of("Add", moment2, f.of("Mul", gradient, gradient));
    variable = f.of("Sub", variable, f.of("Mul", f.of("Div", moment1, f.of("Sqrt", moment2)), scheduled.rate));
  }
  return { variable, moment1, moment2 };
}

function biasCorrection(step: number): number {
  const unbias = (decay: number): number => (1 - decay) / (1 - decay ** (step + 1));
  return unbias(BETA1) / Math.sqrt(unbias(BETA2));
}

/** The hyperparameters of the next steps that can share one formula, as one vector per name. */
function scheduleFrom(relaxation: Relaxation, first: number, last: number): Record<string, Matrix> {
  const perStep = Array.from({ length: Math.min(STEPS_PER_CALL, last - first) }, (_, step) =>
    relaxation.schedule(first + step),
  );
  const names = Object.keys(perStep[0]);
  const alike = perStep.filter((values) => Object.keys(values).length === names.length);
  const column = (name: string): number[] =>
    alike.map((values, step) => values[name] * (name === "rate" ? biasCorrection(first + step) : 1));
  return Object.fromEntries(names.map((name) => [name, floatTensor(column(name))]));
}

/** Returns a function that draws the feeds for some steps. Each step sees as many rows as `batchSize` samples have. */
async function minibatches(
  problem: Problem,
  batchSize: number,
  context: SolverContext,
): Promise<(steps: number) => Tensors> {
  const { patches, residual, shrinkage, ridge } = problem;
  const rows = patches.dims[2];
  const count = Math.ceil((rows * batchSize) / context.samples);
  const transposed = await context.engine.run(
    "transposed",
    { patches, residual, shrinkage: floatTensor([shrinkage], []) },
    (f) => ({
      patchRows: f.transposed("patches"),
      residualRows: f.transposed(f.of("Mul", "residual", "shrinkage")),
    }),
  );
  return (steps) => {
    const picks = indexTensor(new Int32Array(steps * count).map(() => context.random() * rows));
    return { ...transposed, ridge, picks, batchRows: floatTensor([count], []) };
  };
}

/** Remembers each output channel's best offsets, starting from the nearest codes. */
class BestOffsets {
  readonly offsets: Matrix;
  /** By how much each channel's loss is lower than with the nearest codes. */
  private readonly gains: Float32Array;

  constructor(dims: readonly number[]) {
    this.offsets = zeros(dims);
    this.gains = new Float32Array(dims[0] * dims[1]);
  }

  /** Keeps the offsets of the channels that improved, and returns the total gain so far. */
  update(offsets: Matrix, gains: Matrix): number {
    const depth = offsets.dims[2];
    gains.data.forEach((gain, channel) => {
      if (!(gain > this.gains[channel])) return;
      this.gains[channel] = gain;
      this.offsets.data.set(offsets.data.subarray(channel * depth, (channel + 1) * depth), channel * depth);
    });
    return this.gains.reduce((sum, gain) => sum + gain, 0);
  }
}

/** [groups, outputs, 1]: how much lower each channel's loss is than with the nearest codes, divided by the depth. */
function writeGains(f: Formula, offsets: string): string {
  // A quadratic changes by the distance times its gradient halfway.
  const halfway = writeLossGradient(f, writeDelta(f, f.of("Mul", offsets, 0.5)));
  return f.of("Mul", f.rowMeans(f.of("Mul", f.of("Mul", "step", offsets), halfway)), -2);
}

/** Runs Adam on a relaxation, and returns the best integer offsets seen for each output channel. */
export async function runAdam(
  problem: Problem,
  relaxation: Relaxation,
  { num_iterations, batch_size = Infinity, early_stop }: FinetuneOptions<"adaquant">,
  context: SolverContext,
): Promise<Matrix> {
  const { error, step, lowest, highest, hessian, crossTerm } = problem;
  let { constants } = relaxation;
  let packing: Tensors | undefined;
  const draw = batch_size < context.samples ? await minibatches(problem, batch_size, context) : undefined;
  const best = new BestOffsets(error.dims);
  let state = { variable: relaxation.start, moment1: zeros(error.dims), moment2: zeros(error.dims) };
  const patience = early_stop ? Math.max(PATIENCE.minSteps, PATIENCE.fraction * num_iterations) : Infinity;
  let lastGain = { gain: 0, at: 0 };
  for (let done = 0; done < num_iterations && done < Math.max(lastGain.at, relaxation.warmUp) + patience; ) {
    context.control.check();
    const schedule = scheduleFrom(relaxation, done, num_iterations);
    const steps = schedule.rate.data.length;
    const unrolling = { names: Object.keys(schedule), steps, batched: Boolean(draw), packed: Boolean(packing) };
    const feeds = { error, step, lowest, highest, hessian, crossTerm, ...constants, ...packing, ...state, ...schedule };
    const key = `${relaxation.name} ${JSON.stringify(unrolling)}`;
    const { offsets, gains, ...next } = await context.engine.run(key, { ...feeds, ...draw?.(steps) }, (f) => {
      const stepped = writeSteps(f, relaxation, unrolling);
      const chosen = relaxation.offsets(f, stepped.variable);
      const full = unrolling.packed ? writeUnpacked(f, chosen, "frozenOffsets") : chosen;
      return { ...stepped, offsets: full, gains: writeGains(f, full) };
    });
    const gain = best.update(offsets, gains);
    [state, done] = [next, done + steps];
    if (gain > lastGain.gain * PATIENCE.growth) lastGain = { gain, at: done };
    if (relaxation.frozenAt === undefined) continue;
    const kept = indicesWithin(state.variable, relaxation.frozenAt);
    if (kept.length === 0) break;
    if (offsets.data.length < MIN_WEIGHTS_TO_PACK || kept.length > REPACK_SHARE * state.variable.data.length) continue;
    const activeSet = packing?.activeSet.data as Int32Array | undefined;
    packing = packingFeeds(problem, offsets, activeSet ? kept.map((at) => activeSet[at]) : kept);
    [state, constants] = [pack(state, kept), pack(constants, kept)];
  }
  return best.offsets;
}

// Most of AdaRound's weights freeze long before its last step. The others, the active set, are then packed into
// vectors, so that the element-wise work shrinks. Only the matrix product still needs every weight. No result changes.

/** In smaller layers, the operators that pack and unpack cost more than they save. */
const MIN_WEIGHTS_TO_PACK = 2048;
/** The active set is packed again once it has shrunk to this share of its size. */
const REPACK_SHARE = 0.6;

const indexTensor = (data: Int32Array): Tensor => ({ type: "int32", dims: [data.length], data });

/** The indices of the values that are nearer to zero than `limit`. */
function indicesWithin({ data }: Matrix, limit: number): Int32Array {
  const indices = new Int32Array(data.length);
  let count = 0;
  for (let at = 0; at < data.length; at++) if (Math.abs(data[at]) < limit) indices[count++] = at;
  return indices.subarray(0, count);
}

/** The entries of each tensor at the indices `kept`, as vectors. */
function pack<Name extends string>(tensors: Record<Name, Matrix>, kept: Int32Array): Record<Name, Matrix> {
  const packed = Object.entries<Matrix>(tensors).map(([name, { data }]) => {
    const values = new Float32Array(kept.length);
    for (let at = 0; at < kept.length; at++) values[at] = data[kept[at]];
    return [name, floatTensor(values)];
  });
  return Object.fromEntries(packed);
}

/** The feeds that `writePacked` and `writeUnpacked` read. Weights outside `activeSet` stay at their `offsets`. */
function packingFeeds({ error, step }: Choices, offsets: Matrix, activeSet: Int32Array): Tensors {
  const count = offsets.data.length;
  const [sources, deltas] = [new Int32Array(count), new Float32Array(count)];
  for (let at = 0; at < count; at++) {
    sources[at] = at;
    deltas[at] = error.data[at] + step.data[at] * offsets.data[at];
  }
  for (let at = 0; at < activeSet.length; at++) sources[activeSet[at]] = count + at;
  return {
    activeSet: indexTensor(activeSet),
    sources: indexTensor(sources),
    shape: int64Tensor([...offsets.dims]),
    frozenOffsets: floatTensor(offsets.data),
    frozenDeltas: floatTensor(deltas),
  };
}

/** Gathers the active set: [groups, outputs, depth] → [active]. */
function writePacked(f: Formula, full: string): string {
  return f.of("GatherElements", f.of("Reshape", full, f.constant(int64Tensor([-1]))), "activeSet");
}

/** Merges the active set with the frozen weights: [active] → [groups, outputs, depth]. */
function writeUnpacked(f: Formula, packed: string, frozen: "frozenOffsets" | "frozenDeltas"): string {
  const both = f.op("Concat", [frozen, packed], { axis: int(0) });
  return f.of("Reshape", f.of("GatherElements", both, "sources"), "shape");
}
