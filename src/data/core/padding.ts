// Finds the positions of a tensor that are not padding. What a model computes at a padded position is never read, so it
// belongs in no range, Hessian or score.

import { attentionMaskOf } from "../../onnx/task.js";
import { bytesOf, elementCount, type Tensor } from "../../onnx/tensor.js";
import { isNumberType, numbersIn } from "./array.js";

/**
 * The indices at which a mask [batch, sequence] is 1. Undefined if none is padded, or if the mask is of another kind,
 * such as an additive one, which is 0 at the tokens.
 */
export function keptPositions(mask: Tensor): Int32Array | undefined {
  if (mask.dims.length !== 2 || !isNumberType(mask.type)) return undefined;
  const values = Array.from(numbersIn(mask.type, bytesOf(mask)), Number);
  if (values.some((value) => value !== 0 && value !== 1)) return undefined;
  const kept = Int32Array.from(values.keys()).filter((at) => values[at] === 1);
  return kept.length > 0 && kept.length < values.length ? kept : undefined;
}

export interface KeptPositions {
  /** The mask's shape: [batch, sequence]. */
  dims: readonly number[];
  /** The unpadded positions within each sample. */
  samples: Int32Array[];
}

/** The attention mask among a batch's feeds, if there is one. */
export function maskIn(feeds: Record<string, Tensor>): Tensor | undefined {
  const name = attentionMaskOf(Object.entries(feeds).map(([name, { dims }]) => ({ name, shape: [...dims] })));
  return name === undefined ? undefined : feeds[name];
}

/** Undefined if the feeds have no attention mask, or if nothing is padded. */
export function keptPositionsOfSamples(feeds: Record<string, Tensor>): KeptPositions | undefined {
  const mask = maskIn(feeds);
  const kept = mask && keptPositions(mask);
  if (!kept) return undefined;
  const { dims } = mask;
  const samples = Array.from({ length: dims[0] }, (): number[] => []);
  for (const at of kept) samples[Math.floor(at / dims[1])].push(at % dims[1]);
  return { dims, samples: samples.map((positions) => Int32Array.from(positions)) };
}

/** How many rows a tensor has for each position of a mask [batch, sequence], or 0 if it doesn't have those axes. */
export function rowsPerPosition(dims: readonly number[], [batch, sequence]: readonly number[]): number {
  if (dims.length === 2) return dims[0] === batch * sequence ? 1 : 0;
  if (dims.length < 3 || dims[0] !== batch || dims[1] !== sequence) return 0;
  const inner = dims.slice(2, -1);
  // [batch, heads, sequence, width] looks the same when there are as many heads as positions.
  return inner.includes(sequence) ? 0 : elementCount(inner);
}

/**
 * The indices, in order, of the unpadded rows of a tensor [batch, sequence, ..., width] or [batch × sequence, width].
 * Undefined if the tensor doesn't have the mask's axes, or if nothing is padded.
 */
export function keptRows(dims: readonly number[], mask: Tensor): Int32Array | undefined {
  const each = rowsPerPosition(dims, mask.dims);
  const positions = each > 0 ? keptPositions(mask) : undefined;
  if (!positions || each === 1) return positions;
  return Int32Array.from(
    { length: positions.length * each },
    (_, at) => positions[Math.floor(at / each)] * each + (at % each),
  );
}

/** Copies the given rows of a matrix [rows, width]. */
export function takeRows(values: Float32Array, width: number, rows: Int32Array): Float32Array {
  const taken = new Float32Array(rows.length * width);
  for (const [at, row] of rows.entries()) taken.set(values.subarray(row * width, (row + 1) * width), at * width);
  return taken;
}
