import { int } from "../../onnx/attributes.js";
import { floatTensor, int64Tensor, type Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import type { Formula } from "./kernels.js";
import type { Matrix } from "./matrix.js";
import type { Choices } from "./problem.js";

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
