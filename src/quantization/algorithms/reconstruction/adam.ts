import { createNode, int } from "../../../onnx/graph.js";
import { floatTensor, int64Tensor, type Tensor } from "../../../onnx/tensor.js";
import type { Tensors } from "../../../runtime/session.js";
import type { FinetuneOptions } from "../../config/params.js";
import { type Matrix, zeros } from "../../linalg/matrix.js";
import type { Formula } from "../../linalg/tensor-engine.js";
import { type Choices, type Problem, type SolverContext, writeDelta, writeSlope } from "./problem.js";

/** A continuous stand-in for the choice of codes, which Adam can descend. */
export interface Relaxation {
  /** Tells its formulas from those of any other relaxation. */
  name: string;
  /** The variable's first value, [groups, outputs, depth]. */
  start: Matrix;
  /** A value for each weight, which its formulas read besides the problem's. */
  constants: Record<string, Matrix>;
  /** Numbers that change with the step, `rate` among them. A step's formula may depend on which are there. */
  schedule(step: number): Record<string, number>;
  /** The loss's gradient. `slope` writes Δ·gram − pull, and `scheduled` names this step's numbers. */
  gradient(f: Formula, variable: string, slope: (delta: string) => string, scheduled: Record<string, string>): string;
  /** The whole moves that the variable stands for. */
  moves(f: Formula, variable: string): string;
  /** No later step can move a weight whose variable is this far from zero. The formulas then read only `constants`. */
  settledAt?: number;
  /** `early_stop` waits until this step. */
  warmUp: number;
}

/** Steps unrolled into one call of the runtime. */
const STRIDE = 20;
/** `early_stop` ends a descent whose gain has grown by under 0.1% for a tenth of its steps, or `fewest` if more. */
const PATIENCE = { growth: 1.001, share: 0.1, fewest: 2 * STRIDE };
const [MOMENTUM, MEMORY] = [0.9, 0.999];

/** Δ·gram − pull, estimated from some of the places. */
function writeBatchSlope(f: Formula, delta: string, places: string): string {
  const [patches, residual] = ["patchRows", "residualRows"].map((rows) =>
    f.op("Gather", [rows, places], { axis: int(1) }),
  );
  const miss = f.of("Sub", f.of("MatMul", patches, f.transposed(delta)), residual);
  const slope = f.of("MatMul", f.transposed(f.of("Div", miss, "batchPlaces")), patches);
  return f.of("Add", slope, f.of("Mul", delta, "ridge"));
}

function split(f: Formula, input: string, count: number): string[] {
  const outputs = Array.from({ length: count }, () => f.freshName());
  f.add(createNode("Split", [input], outputs, { num_outputs: int(count) }));
  return outputs;
}

type State = Record<"variable" | "mean" | "square", string>;

/** All that one call's formula depends on, besides the relaxation. */
interface Stride {
  /** Of the scheduled numbers. */
  names: string[];
  steps: number;
  batched: boolean;
  packed: boolean;
}

/** Adam (Kingma and Ba 2015). Its constant factors are all folded into the rate, which saves passes over the weights. */
function writeSteps(f: Formula, relaxation: Relaxation, { names, steps, batched, packed }: Stride): State {
  const columns = names.map((name) => split(f, name, steps));
  const picks = batched ? split(f, "picks", steps) : [];
  let [variable, mean, square] = ["variable", "mean", "square"];
  // The small terms keep the moments from becoming denormal, which many CPUs are very slow at.
  mean = f.of("Add", mean, 1e-25);
  // The second moment fades so slowly that once a stride will do.
  square = f.of("Add", f.of("Mul", square, MEMORY ** steps), 1e-24);
  for (let step = 0; step < steps; step++) {
    const scheduled = Object.fromEntries(names.map((name, index) => [name, columns[index][step]]));
    const whole = (delta: string): string => (batched ? writeBatchSlope(f, delta, picks[step]) : writeSlope(f, delta));
    const slope = (delta: string): string =>
      packed ? writePacked(f, whole(writeUnpacked(f, delta, "settledDeltas"))) : whole(delta);
    const gradient = relaxation.gradient(f, variable, slope, scheduled);
    mean = f.of("Add", f.of("Mul", mean, MOMENTUM), gradient);
    square = f.of("Add", square, f.of("Mul", gradient, gradient));
    variable = f.of("Sub", variable, f.of("Mul", f.of("Div", mean, f.of("Sqrt", square)), scheduled.rate));
  }
  return { variable, mean, square };
}

function adamFactor(step: number): number {
  const unbias = (decay: number): number => (1 - decay) / (1 - decay ** (step + 1));
  return unbias(MOMENTUM) / Math.sqrt(unbias(MEMORY));
}

/** The numbers for up to `STRIDE` steps that share one formula, as a vector for each name. */
function scheduleFrom(relaxation: Relaxation, first: number, last: number): Record<string, Matrix> {
  const rows = Array.from({ length: Math.min(STRIDE, last - first) }, (_, step) => relaxation.schedule(first + step));
  const names = Object.keys(rows[0]);
  const alike = rows.filter((row) => Object.keys(row).length === names.length);
  const column = (name: string): number[] =>
    alike.map((row, step) => row[name] * (name === "rate" ? adamFactor(first + step) : 1));
  return Object.fromEntries(names.map((name) => [name, floatTensor(column(name))]));
}

/** The feeds for steps that each see `batchSize` samples' worth of places, drawn anew at every call. */
async function minibatches(
  problem: Problem,
  batchSize: number,
  context: SolverContext,
): Promise<(steps: number) => Tensors> {
  const { patches, residual, share, ridge } = problem;
  const places = patches.dims[2];
  const count = Math.ceil((places * batchSize) / context.samples);
  const rows = await context.engine.run("rows", { patches, residual, share: floatTensor([share], []) }, (f) => ({
    patchRows: f.transposed("patches"),
    residualRows: f.transposed(f.of("Mul", "residual", "share")),
  }));
  return (steps) => {
    const data = new Int32Array(steps * count).map(() => context.random() * places);
    const picks: Tensor = { type: "int32", dims: [data.length], data };
    return { ...rows, ridge, picks, batchPlaces: floatTensor([count], []) };
  };
}

/** Remembers each output channel's best moves, starting from the nearest codes. */
class Best {
  readonly moves: Matrix;
  /** By how much each channel's loss is lower than with the nearest codes. */
  private readonly gains: Float32Array;

  constructor(dims: readonly number[]) {
    this.moves = zeros(dims);
    this.gains = new Float32Array(dims[0] * dims[1]);
  }

  /** Returns the total gain. */
  offer(moves: Matrix, gains: Matrix): number {
    const depth = moves.dims[2];
    gains.data.forEach((gain, channel) => {
      if (!(gain > this.gains[channel])) return;
      this.gains[channel] = gain;
      this.moves.data.set(moves.data.subarray(channel * depth, (channel + 1) * depth), channel * depth);
    });
    return this.gains.reduce((sum, gain) => sum + gain, 0);
  }
}

/** [groups, outputs, 1]: how much lower each channel's loss is than with the nearest codes, divided by the depth. */
function writeGains(f: Formula, moves: string): string {
  // A quadratic changes by the distance times its gradient halfway.
  const halfway = writeSlope(f, writeDelta(f, f.of("Mul", moves, 0.5)));
  return f.of("Mul", f.rowMeans(f.of("Mul", f.of("Mul", "step", moves), halfway)), -2);
}

/** Runs Adam on a relaxation, and returns the best whole moves that it passed. */
export async function descend(
  problem: Problem,
  relaxation: Relaxation,
  { num_iterations, batch_size = Infinity, early_stop }: FinetuneOptions<"adaquant">,
  context: SolverContext,
): Promise<Matrix> {
  const { error, step, lowest, highest, hessian, crossTerm } = problem;
  let { constants } = relaxation;
  let packing: Tensors | undefined;
  const draw = batch_size < context.samples ? await minibatches(problem, batch_size, context) : undefined;
  const best = new Best(error.dims);
  let state = { variable: relaxation.start, mean: zeros(error.dims), square: zeros(error.dims) };
  const patience = early_stop ? Math.max(PATIENCE.fewest, PATIENCE.share * num_iterations) : Infinity;
  let record = { gain: 0, at: 0 };
  for (let done = 0; done < num_iterations && done < Math.max(record.at, relaxation.warmUp) + patience; ) {
    context.control.check();
    const schedule = scheduleFrom(relaxation, done, num_iterations);
    const steps = schedule.rate.data.length;
    const stride = { names: Object.keys(schedule), steps, batched: Boolean(draw), packed: Boolean(packing) };
    const feeds = { error, step, lowest, highest, hessian, crossTerm, ...constants, ...packing, ...state, ...schedule };
    const key = `${relaxation.name} ${JSON.stringify(stride)}`;
    const { moves, gains, ...next } = await context.engine.run(key, { ...feeds, ...draw?.(steps) }, (f) => {
      const stepped = writeSteps(f, relaxation, stride);
      const chosen = relaxation.moves(f, stepped.variable);
      const whole = stride.packed ? writeUnpacked(f, chosen, "settledMoves") : chosen;
      return { ...stepped, moves: whole, gains: writeGains(f, whole) };
    });
    const gain = best.offer(moves, gains);
    [state, done] = [next, done + steps];
    if (gain > record.gain * PATIENCE.growth) record = { gain, at: done };
    if (relaxation.settledAt === undefined) continue;
    const kept = indicesWithin(state.variable, relaxation.settledAt);
    if (kept.length === 0) break;
    if (!worthPacking(kept.length, state.variable.data.length, moves.data.length)) continue;
    const open = packing?.open.data as Int32Array | undefined;
    packing = packingFeeds(problem, moves, open ? kept.map((at) => open[at]) : kept);
    [state, constants] = [pack(state, kept), pack(constants, kept)];
  }
  return best.moves;
}

/*
 * Most of AdaRound's weights settle long before its last step. The others are then packed into vectors, so that the
 * element-wise work shrinks with them. Only the matrix product still needs every weight, and no result changes.
 */

/** In smaller layers, the operators that pack and unpack cost more than they save. */
const FEWEST_WEIGHTS = 2048;
/** Weights are packed anew once only this share of them is left. */
const REPACK_SHARE = 0.6;

const indexTensor = (data: Int32Array): Tensor => ({ type: "int32", dims: [data.length], data });

/** The indices of the values that are nearer to zero than `limit`. */
export function indicesWithin({ data }: Matrix, limit: number): Int32Array {
  const indices = new Int32Array(data.length);
  let count = 0;
  for (let at = 0; at < data.length; at++) if (Math.abs(data[at]) < limit) indices[count++] = at;
  return indices.subarray(0, count);
}

export function worthPacking(kept: number, held: number, weights: number): boolean {
  return weights >= FEWEST_WEIGHTS && kept <= REPACK_SHARE * held;
}

/** The entries of each tensor at the indices `kept`, as vectors. */
export function pack<Name extends string>(tensors: Record<Name, Matrix>, kept: Int32Array): Record<Name, Matrix> {
  const packed = Object.entries<Matrix>(tensors).map(([name, { data }]) => {
    const values = new Float32Array(kept.length);
    for (let at = 0; at < kept.length; at++) values[at] = data[kept[at]];
    return [name, floatTensor(values)];
  });
  return Object.fromEntries(packed);
}

/** What `writePacked` and `writeUnpacked` read. `open` indexes the packed weights; the rest stay at their `moves`. */
export function packingFeeds({ error, step }: Choices, moves: Matrix, open: Int32Array): Tensors {
  const count = moves.data.length;
  const [sources, deltas] = [new Int32Array(count), new Float32Array(count)];
  for (let at = 0; at < count; at++) {
    sources[at] = at;
    deltas[at] = error.data[at] + step.data[at] * moves.data[at];
  }
  for (let at = 0; at < open.length; at++) sources[open[at]] = count + at;
  return {
    open: indexTensor(open),
    sources: indexTensor(sources),
    shape: int64Tensor([...moves.dims]),
    settledMoves: floatTensor(moves.data),
    settledDeltas: floatTensor(deltas),
  };
}

/** [groups, outputs, depth] → [open]. */
export function writePacked(f: Formula, whole: string): string {
  return f.of("GatherElements", f.of("Reshape", whole, f.constant(int64Tensor([-1]))), "open");
}

/** [open] → [groups, outputs, depth]. */
export function writeUnpacked(f: Formula, packed: string, settled: "settledMoves" | "settledDeltas"): string {
  const both = f.op("Concat", [settled, packed], { axis: int(0) });
  return f.of("Reshape", f.of("GatherElements", both, "sources"), "shape");
}
