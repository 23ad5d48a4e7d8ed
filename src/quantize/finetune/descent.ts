import { int } from "../../onnx/attributes.js";
import { createNode } from "../../onnx/graph.js";
import { floatTensor, type Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import type { Formula } from "./kernels.js";
import { type Matrix, zeros } from "./matrix.js";
import type { FinetuneOptions } from "./options.js";
import { type Problem, type Workbench, writeDelta, writeSlope } from "./problem.js";

/** A continuous stand-in for the choice of codes, which Adam can descend. */
export interface Relaxation {
  /** Tells its formulas from those of any other relaxation. */
  name: string;
  /** The variable's first value, [groups, outputs, depth]. */
  start: Matrix;
  /** The tensors that its formulas read, besides the problem's. */
  constants: Tensors;
  /** Numbers that change with the step, `rate` among them. A step's formula may depend on which are there. */
  schedule(step: number): Record<string, number>;
  /** The loss's gradient. `slope` writes Δ·gram − pull, and `scheduled` names this step's numbers. */
  gradient(f: Formula, variable: string, slope: (delta: string) => string, scheduled: Record<string, string>): string;
  /** The whole moves that the variable stands for. */
  moves(f: Formula, variable: string): string;
  /** [groups, outputs, 1]: zero for each channel in which no later step can change those moves. */
  unsettled?(f: Formula, variable: string): string;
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

/** Adam (Kingma and Ba 2015). Its constant factors are all folded into the rate, which saves passes over the weights. */
function writeSteps(f: Formula, relaxation: Relaxation, names: string[], steps: number, batched: boolean): State {
  const columns = names.map((name) => split(f, name, steps));
  const picks = batched ? split(f, "picks", steps) : [];
  let [variable, mean, square] = ["variable", "mean", "square"];
  // The small terms keep the moments from becoming denormal, which many CPUs are very slow at.
  mean = f.of("Add", mean, 1e-25);
  // The second moment fades so slowly that once a stride will do.
  square = f.of("Add", f.of("Mul", square, MEMORY ** steps), 1e-24);
  for (let step = 0; step < steps; step++) {
    const scheduled = Object.fromEntries(names.map((name, index) => [name, columns[index][step]]));
    const slope = (delta: string): string => (batched ? writeBatchSlope(f, delta, picks[step]) : writeSlope(f, delta));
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
async function minibatches(problem: Problem, batchSize: number, bench: Workbench): Promise<(steps: number) => Tensors> {
  const { patches, residual, share, ridge } = problem;
  const places = patches.dims[2];
  const count = Math.ceil((places * batchSize) / bench.samples);
  const rows = await bench.kernels.run("rows", { patches, residual, share: floatTensor([share], []) }, (f) => ({
    patchRows: f.transposed("patches"),
    residualRows: f.transposed(f.of("Mul", "residual", "share")),
  }));
  return (steps) => {
    const data = new Int32Array(steps * count).map(() => bench.random() * places);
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
  bench: Workbench,
): Promise<Matrix> {
  const { error, step, lowest, highest, gram, pull } = problem;
  const constants = { error, step, lowest, highest, gram, pull, ...relaxation.constants };
  const draw = batch_size < bench.samples ? await minibatches(problem, batch_size, bench) : undefined;
  const best = new Best(error.dims);
  let state = { variable: relaxation.start, mean: zeros(error.dims), square: zeros(error.dims) };
  const patience = early_stop ? Math.max(PATIENCE.fewest, PATIENCE.share * num_iterations) : Infinity;
  let record = { gain: 0, at: 0 };
  for (let done = 0; done < num_iterations && done < Math.max(record.at, relaxation.warmUp) + patience; ) {
    bench.control.check();
    const schedule = scheduleFrom(relaxation, done, num_iterations);
    const [names, steps] = [Object.keys(schedule), schedule.rate.data.length];
    const feeds = { ...constants, ...state, ...schedule, ...draw?.(steps) };
    const key = [relaxation.name, names, steps, Boolean(draw)].join(" ");
    const { moves, gains, unsettled, ...next } = await bench.kernels.run(key, feeds, (f) => {
      const stepped = writeSteps(f, relaxation, names, steps, Boolean(draw));
      const whole = relaxation.moves(f, stepped.variable);
      const open = relaxation.unsettled?.(f, stepped.variable) ?? f.of("Identity", 1);
      return { ...stepped, moves: whole, gains: writeGains(f, whole), unsettled: open };
    });
    const gain = best.offer(moves, gains);
    [state, done] = [next, done + steps];
    if (gain > record.gain * PATIENCE.growth) record = { gain, at: done };
    if (!unsettled.data.some(Boolean)) break;
  }
  return best.moves;
}
