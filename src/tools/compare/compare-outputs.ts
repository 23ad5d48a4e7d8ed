import { showShape } from "../../data/core/array.js";
import type { Batch } from "../../data/core/dataset.js";
import { Difference, type Tolerance } from "../../evaluation/difference.js";
import type { OutputPair } from "../../evaluation/metrics/metric.js";
import { METRICS } from "../../evaluation/metrics/metrics.js";
import { asFloats, labelsOf, pairsOf, sampleAxesOf } from "../../evaluation/output-pairs.js";
import { areProbabilities } from "../../evaluation/reference.js";
import { elementCount, type Tensor } from "../../onnx/tensor.js";
import type { Session } from "../../runtime/session.js";
import { InputError, messageOf } from "../../util/errors.js";
import { type ComparedModel, type Pause, pairPorts } from "./compared-model.js";

export interface OutputComparison {
  name: string;
  /** The second model's name for it. Null if it has no such output. */
  name_b: string | null;
  max_abs: number | null;
  /** In dB, over all the values. 200 stands for equal. */
  sqnr: number | null;
  cosine: number | null;
  /** Why it fails the tolerance, or null. */
  problem: string | null;
}

export interface OutputsResult extends ClassesResult {
  outputs: OutputComparison[];
}

/** The values of the real samples: a fixed batch may have been filled up with copies. */
function valuesOf(
  tensor: Tensor,
  { size, rows }: Batch,
  declared: readonly number[] = [],
): Float32Array | Float64Array {
  const exact = /64|int32/.test(tensor.type);
  const values = exact ? Float64Array.from(tensor.data as ArrayLike<number | bigint>, Number) : asFloats(tensor);
  const axis = declared.find((each) => tensor.dims[each] === rows) ?? tensor.dims.indexOf(rows);
  if (size === rows || axis < 0) return values;
  const inner = elementCount(tensor.dims.slice(axis + 1));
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
  pause: Pause,
  warn: (message: string) => void,
): Promise<OutputsResult> {
  const [ours, theirs] = sessions.map(({ outputs }) => outputs.filter(({ type }) => type && type !== "string"));
  const empty = [ours, theirs].findIndex((outputs) => outputs.length === 0);
  if (empty >= 0) throw new InputError(`${[left, right][empty].path} has no numeric output to compare.`);
  const tracks = pairPorts(ours, theirs).map(([{ name }, other]) => ({
    name,
    other: other?.name,
    difference: new Difference(tolerance),
    mismatch: other ? undefined : "the second model has no such output",
  }));
  for (const { name } of theirs.filter((port) => !tracks.some(({ other }) => other === port.name))) {
    warn(`Only ${right.path} has the output "${name}", so it is not compared.`);
  }
  const axes = sampleAxesOf(sessions[0]);
  const classes = new Classes(left.data.hasLabels, axes[tracks[0].name], warn);
  for (let index = 0; index < left.data.batchCount; index++) {
    await pause("comparing outputs", index, left.data.batchCount);
    const batch = left.data.batch(index);
    const first = await sessions[0].run(
      batch.feeds,
      ours.map(({ name }) => name),
    );
    const second = await sessions[1].run(
      right.data.batch(index).feeds,
      theirs.map(({ name }) => name),
    );
    for (const track of tracks) {
      if (track.other === undefined) continue;
      const [a, b] = [first[track.name], second[track.other]];
      if (track === tracks[0]) classes.add(a, b, batch);
      const real = (tensor: Tensor): Float32Array | Float64Array => valuesOf(tensor, batch, axes[track.name]);
      if (String(a.dims) === String(b.dims)) track.difference.add(real(a), real(b));
      else track.mismatch ??= `its shape is ${showShape(a.dims)} in one and ${showShape(b.dims)} in the other`;
    }
  }
  const outputs = tracks.map(({ name, other = null, difference, mismatch }) => ({
    name,
    name_b: other,
    max_abs: mismatch ? null : difference.maxAbs,
    sqnr: mismatch || difference.nonFinite ? null : difference.sqnr,
    cosine: mismatch || difference.nonFinite ? null : difference.cosine,
    problem: mismatch ?? problemWith(difference, tolerance),
  }));
  return { outputs, ...classes.result() };
}

export interface ClassesResult {
  /** How often the first output's top class is the same. Null if it holds no classes. */
  agreement: number | null;
  /** Null without labels. */
  accuracy: { a: number; b: number } | null;
}

/** Sums of the metrics' terms. Each is dropped once the output makes no sense for it. */
interface Tally {
  agreement: number | null;
  accuracy: { a: number; b: number; counted: number } | null;
}

/** Agreement and accuracy of two models' first outputs. */
export class Classes {
  private samples = 0;
  /** A lone score means yes above 0.5 or above 0, and only all the data tells which: both are counted until then. */
  private readonly tallies = new Map<number, Tally>();

  constructor(
    labelled: boolean,
    private readonly sampleAxes: readonly number[] | undefined,
    private readonly warn: (message: string) => void,
  ) {
    for (const threshold of [0.5, 0]) {
      this.tallies.set(threshold, { agreement: 0, accuracy: labelled ? { a: 0, b: 0, counted: 0 } : null });
    }
  }

  add(left: Tensor, right: Tensor, batch: Batch): void {
    if (!areProbabilities(asFloats(left))) this.tallies.delete(0.5);
    this.samples += batch.size;
    for (const [threshold, tally] of this.tallies) {
      const hints = { axes: { y: this.sampleAxes }, threshold };
      const against = (exact: Tensor, actual: Tensor): OutputPair[][] =>
        pairsOf({ y: exact }, { y: actual }, batch, hints);
      let forward: OutputPair[][] | undefined;
      try {
        if (tally.agreement !== null) {
          forward = against(left, right);
          for (const pairs of forward) tally.agreement += METRICS.agreement.terms(pairs)[0];
        }
      } catch {
        tally.agreement = null;
      }
      try {
        if (tally.accuracy) addHits(tally.accuracy, against(right, left), forward ?? against(left, right), batch);
      } catch (error) {
        tally.accuracy = null;
        if (threshold === 0) this.warn(`Accuracy is left out: ${messageOf(error).split(". ")[0]}.`);
      }
    }
  }

  result(): ClassesResult {
    const [{ agreement, accuracy }] = this.tallies.values();
    return {
      agreement: agreement === null || this.samples === 0 ? null : agreement / this.samples,
      accuracy: accuracy?.counted ? { a: accuracy.a / accuracy.counted, b: accuracy.b / accuracy.counted } : null,
    };
  }
}

/** `a` and `b` are [samples][outputs], with that model's values as the actual ones. */
function addHits(sums: NonNullable<Tally["accuracy"]>, a: OutputPair[][], b: OutputPair[][], batch: Batch): void {
  for (let row = 0; row < batch.size; row++) {
    const labels = labelsOf(batch, row);
    const [hits, counted] = METRICS.accuracy.terms(a[row], labels);
    sums.a += hits;
    sums.b += METRICS.accuracy.terms(b[row], labels)[0];
    sums.counted += counted;
  }
}
