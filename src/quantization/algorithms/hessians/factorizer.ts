// Turns a sample of a layer's input [rows, groups, depth] into the factors of its Hessian, XᵀX ÷ rows. A wide input is cut
// into blocks, and the correlations between blocks are ignored.

import { floatTensor, fromBFloat16Bits } from "../../../onnx/tensor.js";
import { median } from "../../../util/math.js";
import { factorLdl, type Ldl } from "../../linalg/ldl.js";
import { type Matrix, spansOf, type TensorEngine, zeros } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import { isSpatial, matrixDims } from "../reconstruction/im2col.js";
import type { FactorBlock, InputFactor } from "./factor.js";
import type { RowSample } from "./input-rows.js";

/** The most inputs in a block. */
const BLOCK_WIDTH = 1536;
/** Neighbouring patches of an image overlap, so further rows tell a convolution less than they do a matrix layer. */
const ROWS = { fewest: 2048, perInput: 4, perPatchInput: 2 };
/** The extra ridge, as a share of an input's variance, when a block has as many rows as inputs. */
const SMALL_SAMPLE_RIDGE = 0.4;
/** A Hessian summed in float32 can fall just short of positive definite, so these shares are added to the ridge in turn. */
const EXTRA_RIDGES = [0, 0.01, 1];
/** Rows that the Hessian doesn't see show how well it holds on other data. */
const HELD_OUT = { share: 1 / 16, most: 128 };
/** Rows are transposed this many at a time, so that both sides stay in the CPU's cache. */
const TRANSPOSED_ROWS = 16;

/** How many rows are worth sampling. */
export function rowsWanted(layer: LinearLayer): number {
  const [[, width]] = spansOf(matrixDims(layer)[2], BLOCK_WIDTH);
  return Math.max(ROWS.fewest, width * (isSpatial(layer) ? ROWS.perPatchInput : ROWS.perInput));
}

let decoded: Float32Array | undefined;

/** The value of each bfloat16. */
function valueTable(): Float32Array {
  decoded ??= new Float32Array(1 << 16).map((_, bits) => fromBFloat16Bits(bits));
  return decoded;
}

function addRow(bits: Uint16Array, values: Float32Array, sums: Float64Array, squares: Float64Array): void {
  for (let input = 0; input < bits.length; input++) {
    const value = values[bits[input]];
    sums[input] += value;
    squares[input] += value * value;
  }
}

/** Each input's mean and mean square over the first `rows` rows. */
function momentsOf({ bits, groups, depth }: RowSample, rows: number): Record<"means" | "powers", Float64Array> {
  const [values, width] = [valueTable(), groups * depth];
  const [sums, squares] = [new Float64Array(width), new Float64Array(width)];
  for (let row = 0; row < rows; row++) addRow(bits.subarray(row * width, (row + 1) * width), values, sums, squares);
  return { means: sums.map((sum) => sum / rows), powers: squares.map((sum) => sum / rows) };
}

/** Copies the given inputs of the first `rows` rows into `into` [inputs, rows], minus their means. */
function gatherInputs(
  sample: RowSample,
  inputs: Int32Array,
  means: Float32Array,
  rows: number,
  into: Float32Array,
): void {
  const { bits } = sample;
  const [values, stride] = [valueTable(), sample.groups * sample.depth];
  for (let top = 0; top < rows; top += TRANSPOSED_ROWS) {
    const count = Math.min(TRANSPOSED_ROWS, rows - top);
    for (let at = 0; at < inputs.length; at++) {
      const mean = means[inputs[at]];
      let from = (top * stride + inputs[at]) | 0;
      for (let to = (at * rows + top) | 0, end = (to + count) | 0; to < end; to++, from = (from + stride) | 0) {
        into[to] = values[bits[from]] - mean;
      }
    }
  }
}

/** [groups, rows from `first` on, width]: the given inputs [groups, width], minus their means. */
function heldOutRows(sample: RowSample, inputs: Int32Array, means: Float32Array, first: number): Matrix {
  const { bits, rows, groups, depth } = sample;
  const [values, width] = [valueTable(), inputs.length / groups];
  const held = zeros([groups, rows - first, width]);
  for (let group = 0, at = 0; group < groups; group++) {
    for (let row = first; row < rows; row++) {
      for (let k = group * width; k < (group + 1) * width; k++) {
        held.data[at++] = values[bits[row * groups * depth + inputs[k]]] - means[inputs[k]];
      }
    }
  }
  return held;
}

/**
 * What the ridge of each input [groups, width] is a share of. An input that is almost silent in the sample may not be so
 * on other data, so the typical input's variance counts as much as its own.
 */
function ridgeUnits(variances: Float32Array, width: number): Float32Array {
  const typical = Array.from({ length: variances.length / width }, (_, group) => {
    const active = [...variances.subarray(group * width, (group + 1) * width)].filter((variance) => variance > 1e-20);
    return active.length > 0 ? median(active) : 1;
  });
  return variances.map((variance, at) => (variance + typical[Math.floor(at / width)]) / 2);
}

/**
 * Each input's conditional variance on data that the Hessian has not seen. One input's held-out error is too noisy, so its
 * pivot is scaled by how the held-out errors of its whole panel compare with that panel's pivots.
 */
function conditionalVariances(
  { panels, pivots, probeErrors }: Ldl,
  variances: Float32Array,
  held: Matrix,
): Float32Array {
  const [groups, rows, width] = held.dims;
  const conditional = new Float32Array(variances.length);
  for (let group = 0; group < groups; group++) {
    for (const { span } of panels) {
      const [start, end] = span.map((edge) => group * width + edge);
      const total = (values: Float32Array): number => values.subarray(start, end).reduce((sum, value) => sum + value);
      let heldPower = 0;
      for (let row = group * rows; row < (group + 1) * rows; row++) {
        for (let at = row * width + span[0]; at < row * width + span[1]; at++)
          heldPower += held.data[at] * held.data[at];
      }
      const correction = heldPower > 0 ? total(probeErrors) / heldPower / (total(pivots) / total(variances)) : 1;
      for (let at = start; at < end; at++) conditional[at] = Math.min(variances[at], correction * pivots[at]);
    }
  }
  return conditional;
}

export class InputFactorizer {
  /** All inputs share one buffer, because allocating memory costs more than filling it. */
  private buffer = new Float32Array(0);

  constructor(private readonly engine: TensorEngine) {}

  /** Returns undefined if the sample is empty or not finite. `centred` leaves the means out, for a bias to absorb. */
  async factor(sample: RowSample, options: { centred: boolean; damping: number }): Promise<InputFactor | undefined> {
    const { groups, depth } = sample;
    const rows = sample.rows - Math.min(HELD_OUT.most, Math.floor(sample.rows * HELD_OUT.share));
    const moments = momentsOf(sample, rows);
    const powers = Float32Array.from(moments.powers);
    if (!powers.every(Number.isFinite)) return undefined;
    const means = options.centred ? Float32Array.from(moments.means) : new Float32Array(groups * depth);
    const varianceOf = (input: number): number => Math.max(0, moments.powers[input] - means[input] ** 2);
    const residuals = new Float32Array(groups * depth);
    const blocks: FactorBlock[] = [];
    for (const span of spansOf(depth, BLOCK_WIDTH)) {
      const width = span[1] - span[0];
      const inputs = new Int32Array(groups * width).map(
        (_, at) => Math.floor(at / width) * depth + span[0] + (at % width),
      );
      for (let start = 0; start < inputs.length; start += width) {
        inputs.subarray(start, start + width).sort((a, b) => varianceOf(a) - varianceOf(b) || a - b);
      }
      const variances = Float32Array.from(inputs, varianceOf);
      if (this.buffer.length < inputs.length * rows) this.buffer = new Float32Array(inputs.length * rows);
      const fitted = floatTensor(this.buffer.subarray(0, inputs.length * rows), [groups, width, rows]);
      gatherInputs(sample, inputs, means, rows, fitted.data);
      const held = heldOutRows(sample, inputs, means, rows);
      // The fewer rows there are, the noisier the correlations.
      const share = options.damping + (SMALL_SAMPLE_RIDGE * width) / rows;
      const ldl = await this.damped(fitted, held, ridgeUnits(variances, width), share);
      if (!ldl) return undefined;
      for (const [at, variance] of conditionalVariances(ldl, variances, held).entries())
        residuals[inputs[at]] = variance;
      const order = inputs.map((input) => (input % depth) - span[0]);
      blocks.push({ span, order, pivots: ldl.pivots, panels: ldl.panels });
    }
    return { blocks, means, powers, residuals };
  }

  private async damped(inputs: Matrix, probes: Matrix, units: Float32Array, share: number): Promise<Ldl | undefined> {
    for (const extra of EXTRA_RIDGES) {
      const ldl = await factorLdl(this.engine, { inputs, probes, ridge: units.map((unit) => unit * (share + extra)) });
      if (ldl) return ldl;
    }
    return undefined;
  }
}
