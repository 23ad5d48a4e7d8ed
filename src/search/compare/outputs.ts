import { InputError } from "../../common/errors.js";
import { showShape } from "../../data/array.js";
import type { Batch } from "../../data/dataset.js";
import { asFloats } from "../../evaluate/pairs.js";
import { sampleAxesOf } from "../../evaluate/sample-axes.js";
import { elementCount, type Tensor } from "../../onnx/tensor.js";
import type { Session } from "../../runtime/session.js";
import { Classes, type ClassesResult } from "./classes.js";
import { Difference, type Tolerance } from "./difference.js";
import { type Pause, pairPorts, type Side } from "./side.js";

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
  [left, right]: Side[],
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
