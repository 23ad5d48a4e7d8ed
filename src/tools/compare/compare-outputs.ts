// Compares two models' outputs: their numeric difference, their top-1 agreement, and each model's accuracy.

import { showShape } from "../../data/core/array.js";
import type { Batch } from "../../data/core/dataset.js";
import { keptPositionsOfSamples } from "../../data/core/padding.js";
import { asFloats, Difference, type Tolerance } from "../../evaluation/difference.js";
import { matchOutputs } from "../../evaluation/match-outputs.js";
import type { OutputPair } from "../../evaluation/metrics/metric.js";
import { METRICS } from "../../evaluation/metrics/metrics.js";
import {
  findSampleAxis,
  hintsOf,
  labelsOf,
  type OutputHints,
  pairsOf,
  positionsIn,
} from "../../evaluation/output-pairs.js";
import { areProbabilities } from "../../evaluation/reference.js";
import { withoutFunctions } from "../../onnx/inline-functions.js";
import { elementCount, type Tensor } from "../../onnx/tensor.js";
import type { Session } from "../../runtime/session.js";
import { InputError, messageOf } from "../../util/errors.js";
import { type Checkpoint, type ComparedModel, pairPorts } from "./compared-model.js";

export interface OutputComparison {
  name: string;
  /** The second model's name for this output, or null if it has no such output. */
  name_b: string | null;
  max_abs: number | null;
  /** The SQNR in dB over all the values. Equal outputs give 200. */
  sqnr: number | null;
  cosine: number | null;
  /** Why the output fails the tolerance, or null if it passes. */
  problem: string | null;
}

interface ClassesResult {
  /** The share of samples whose top class in the first output is the same. Null if that output has no classes. */
  agreement: number | null;
  /** Each model's top-1 accuracy, or null if the data has no labels. */
  accuracy: { a: number; b: number } | null;
}

export interface OutputsResult extends ClassesResult {
  outputs: OutputComparison[];
}

/** Returns an output's values without padded tokens, and without the copies that pad a fixed-size batch. */
function valuesOf(
  name: string,
  tensor: Tensor,
  batch: Batch | undefined,
  hints: OutputHints,
): Float32Array | Float64Array {
  const exact = /64|int32/.test(tensor.type);
  const values = exact ? Float64Array.from(tensor.data as ArrayLike<number | bigint>, Number) : asFloats(tensor);
  if (!batch) return values;
  const { size, rows } = batch;
  const { dims, axis } = findSampleAxis(tensor.dims, rows, hints.axes?.[name]);
  const perToken = hints.perToken?.includes(name) === true;
  const kept = axis === 0 ? positionsIn(dims, perToken, keptPositionsOfSamples(batch.feeds)) : undefined;
  if (kept) {
    const tokens = kept.slice(0, size).flatMap((positions, row) => Array.from(positions, (at) => row * dims[1] + at));
    const width = elementCount(dims.slice(2));
    const unpadded = values.slice(0, tokens.length * width);
    for (const [at, token] of tokens.entries())
      unpadded.set(values.subarray(token * width, (token + 1) * width), at * width);
    return unpadded;
  }
  if (size === rows || axis < 0) return values;
  const inner = elementCount(dims.slice(axis + 1));
  return values.filter((_, at) => Math.floor(at / inner) % rows < size);
}

function problemWith({ nonFinite, outside, count, sqnr, passes }: Difference, { min_sqnr }: Tolerance): string | null {
  if (passes) return null;
  if (nonFinite > 0) return `NaN or infinity in one model only, at ${nonFinite} of ${count} values`;
  return outside > 0 ? `${outside} of ${count} values differ by more` : `${sqnr.toFixed(1)} dB is under ${min_sqnr} dB`;
}

/** Runs both models as they would be deployed, a batch at a time. */
export async function compareOutputs(
  [left, right]: ComparedModel[],
  sessions: Session[],
  tolerance: Tolerance,
  checkpoint: Checkpoint,
  warn: (message: string) => void,
): Promise<OutputsResult> {
  // Strings come last, because the first output is read as classes.
  const [ours, theirs] = sessions.map(({ outputs }) =>
    outputs.filter(({ type }) => type).sort((a, b) => Number(a.type === "string") - Number(b.type === "string")),
  );
  const empty = [ours, theirs].findIndex((outputs) => outputs.length === 0);
  if (empty >= 0) throw new InputError(`${[left, right][empty].path} has no tensor among its outputs to compare.`);
  const pairs = pairPorts(ours, theirs).map(([{ name }, other]) => ({
    name,
    other: other?.name,
    difference: new Difference(tolerance),
    mismatch: other ? undefined : "the second model has no such output",
  }));
  for (const { name } of theirs.filter((port) => !pairs.some(({ other }) => other === port.name))) {
    warn(`Only ${right.path} has the output "${name}", so it is not compared.`);
  }
  const [ourNames, theirNames] = [ours, theirs].map((ports) => ports.map(({ name }) => name));
  const hints = hintsOf(sessions[0], withoutFunctions(left.model).graph);
  const classes = new ClassMetrics(left.data.hasLabels, hints.axes?.[pairs[0].name], warn);
  for (let index = 0; index < left.data.batchCount; index++) {
    await checkpoint("comparing outputs", index, left.data.batchCount);
    const batch = left.data.batch(index);
    const first = await sessions[0].run(batch.feeds, ourNames);
    const second = await sessions[1].run(right.data.batch(index).feeds, theirNames);
    const renamed = pairs.flatMap(({ name, other }) => (other === undefined ? [] : [[name, second[other]]]));
    const matched = matchOutputs(first, Object.fromEntries(renamed), batch.rows, hints.selected);
    for (const pair of pairs) {
      if (pair.other === undefined) continue;
      const { exact: a, actual: b, pooled } = matched[pair.name];
      // Selected rows and strings hold no class scores.
      const hasClasses =
        !pooled &&
        first[pair.name].type !== "string" &&
        !(hints.selected?.[pair.name]?.direct && a.type.includes("float"));
      if (pair === pairs[0] && hasClasses) classes.add(a, b, batch);
      const real = (tensor: Tensor): Float32Array | Float64Array =>
        valuesOf(pair.name, tensor, pooled ? undefined : batch, hints);
      if (String(a.dims) === String(b.dims)) pair.difference.add(real(a), real(b));
      else pair.mismatch ??= `its shape is ${showShape(a.dims)} in one and ${showShape(b.dims)} in the other`;
    }
  }
  const outputs = pairs.map(({ name, other = null, difference, mismatch }) => ({
    name,
    name_b: other,
    max_abs: mismatch ? null : difference.maxAbs,
    sqnr: mismatch || difference.nonFinite ? null : difference.sqnr,
    cosine: mismatch || difference.nonFinite ? null : difference.cosine,
    problem: mismatch ?? problemWith(difference, tolerance),
  }));
  return { outputs, ...classes.result() };
}

/** The running sums of the two metrics. A sum becomes null if the output turns out not to suit its metric. */
interface Sums {
  agreement: number | null;
  accuracy: { a: number; b: number; counted: number } | null;
}

/** Accumulates the agreement and accuracy of two models' first outputs. */
class ClassMetrics {
  private samples = 0;
  /** A single score may be a probability (threshold 0.5) or a logit (0). Both are counted until the data tells. */
  private readonly sumsByThreshold = new Map<number, Sums>();

  constructor(
    labelled: boolean,
    private readonly sampleAxes: readonly number[] | undefined,
    private readonly warn: (message: string) => void,
  ) {
    for (const threshold of [0.5, 0]) {
      this.sumsByThreshold.set(threshold, { agreement: 0, accuracy: labelled ? { a: 0, b: 0, counted: 0 } : null });
    }
  }

  add(left: Tensor, right: Tensor, batch: Batch): void {
    if (!areProbabilities(asFloats(left))) this.sumsByThreshold.delete(0.5);
    this.samples += batch.size;
    for (const [threshold, sums] of this.sumsByThreshold) {
      const hints = { axes: { y: this.sampleAxes }, threshold };
      const against = (exact: Tensor, actual: Tensor): OutputPair[][] =>
        pairsOf({ y: exact }, { y: actual }, batch, hints);
      let forward: OutputPair[][] | undefined;
      try {
        if (sums.agreement !== null) {
          forward = against(left, right);
          for (const pairs of forward) sums.agreement += METRICS.agreement.terms(pairs)[0];
        }
      } catch {
        sums.agreement = null;
      }
      try {
        if (sums.accuracy) addHits(sums.accuracy, against(right, left), forward ?? against(left, right), batch);
      } catch (error) {
        sums.accuracy = null;
        if (threshold === 0) this.warn(`Accuracy is left out: ${messageOf(error).split(". ")[0]}.`);
      }
    }
  }

  result(): ClassesResult {
    const [{ agreement, accuracy }] = this.sumsByThreshold.values();
    return {
      agreement: agreement === null || this.samples === 0 ? null : agreement / this.samples,
      accuracy: accuracy?.counted ? { a: accuracy.a / accuracy.counted, b: accuracy.b / accuracy.counted } : null,
    };
  }
}

/** Adds a batch's correct answers. `a` and `b` are [samples][outputs], with that model's values as `actual`. */
function addHits(sums: NonNullable<Sums["accuracy"]>, a: OutputPair[][], b: OutputPair[][], batch: Batch): void {
  for (let row = 0; row < batch.size; row++) {
    const labels = labelsOf(batch, row);
    const [hits, counted] = METRICS.accuracy.terms(a[row], labels);
    sums.a += hits;
    sums.b += METRICS.accuracy.terms(b[row], labels)[0];
    sums.counted += counted;
  }
}
