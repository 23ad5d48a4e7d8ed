// GPTQ's sweep (Frantar et al. 2022) as Babai's nearest plane (Chen et al. 2025). With hessian = L·Lᵀ, inputs are rounded
// from the last to the first, and input k aims at its weight − Σ Δⱼ·L[j, k] ÷ L[k, k] over the later inputs j, where Δ
// is a rounded weight minus the float one. Sums across panels of inputs are ONNX Runtime's matrix products, and sums
// within a panel are in assembly/sweep.ts.

import { floatTensor } from "../../onnx/tensor.js";
import { loadWasm, type WasmModule } from "../../util/wasm.js";
import { type Matrix, type Span, spansOf, type TensorEngine } from "./matrix.js";

const PANEL = 64;
/** The WebAssembly code rounds this many output channels together. */
const TILE = 16;
/** The numbers in an input's record. */
const RECORD = 5;
const PAGE_BYTES = 1 << 16;

/** The coefficients L[j, k] ÷ L[k, k] for a run of inputs k. */
export interface Panel {
  span: Span;
  /** [groups, k, j] for the j in the panel. It is 0 unless j > k. */
  within: Float32Array;
  /** [groups, k, j] for the j after the panel. */
  after: Float32Array;
}

/** Cuts the Cholesky factor at the top of `factor` [groups, width + extra, width] into panels. */
export function panelsOf({ data, dims: [groups, rows, width] }: Matrix): Panel[] {
  return spansOf(width, PANEL).map((span) => {
    const [start, end] = span;
    const [count, rest] = [end - start, width - end];
    const [within, after] = [count, rest].map((length) => new Float32Array(groups * count * length));
    for (let group = 0; group < groups; group++) {
      const corner = (group * rows + start) * width + start;
      const inverses = new Float32Array(count).map((_, k) => 1 / data[corner + k * width + k]);
      for (let j = 0; j < count + rest; j++) {
        const into = j < count ? within : after;
        const length = j < count ? count : rest;
        const first = group * count * length + (j < count ? j : j - count);
        for (let k = Math.min(j, count) - 1; k >= 0; k--)
          into[first + k * length] = data[corner + j * width + k] * inverses[k];
      }
    }
    return { span, within, after };
  });
}

interface Kernels extends WasmModule {
  roundPanel(...addressesAndLimits: number[]): void;
}

/** What the sweep needs to know about one input. */
export interface SweptInput {
  /** Its row of `weights`, and its row of `scales` and `zeroPoints`. */
  row: number;
  scaleRow: number;
  /** The row of an input that is already rounded, if the two codes must not sum to more than `pairLimit`; else -1. */
  partner: number;
  /** The input is the Hessian's input divided by this. */
  divisor: number;
  /** The mean of the Hessian's input. */
  mean: number;
}

/** Rounds the weights of some output channels. Each matrix has a column for each channel, and rows `stride` apart. */
export class Sweep {
  readonly stride: number;
  /** [depth, stride]. The caller fills it with weights, and `round` replaces them by their codes. */
  readonly weights: Float32Array;
  /** [scaleRows, stride], for the caller to fill. */
  readonly scales: Float32Array;
  readonly zeroPoints: Float32Array;
  /** [stride]: `round` adds to it how much each channel's mean output changes. */
  readonly shifts: Float32Array;
  private readonly deltas: Float32Array;
  private readonly feedback: Float32Array;
  private readonly recent: Float32Array;
  private readonly records: Float32Array;
  private readonly kernels: Kernels;

  constructor(
    private readonly engine: TensorEngine,
    size: { depth: number; scaleRows: number; columns: number },
    private readonly limits: { min: number; max: number; pairLimit: number },
  ) {
    this.kernels = loadWasm("sweep");
    this.stride = Math.ceil(size.columns / TILE) * TILE;
    const matrices = [size.depth, size.scaleRows, size.scaleRows, 1, size.depth].map((rows) => rows * this.stride);
    const lengths = [...matrices, PANEL * PANEL, PANEL * TILE, PANEL * RECORD];
    const { memory } = this.kernels;
    memory.grow(Math.ceil((4 * lengths.reduce((sum, length) => sum + length)) / PAGE_BYTES));
    let end = 0;
    [this.weights, this.scales, this.zeroPoints, this.shifts, this.deltas, this.feedback, this.recent, this.records] =
      lengths.map((length) => {
        end += length;
        return new Float32Array(memory.buffer, 4 * (end - length), length);
      });
    // Columns that only fill a tile must not divide by zero.
    this.scales.fill(1);
  }

  /** Rounds the inputs of one factor, which are given in its order. */
  async round(inputs: readonly SweptInput[], panels: readonly Panel[], group: number): Promise<void> {
    const { stride, deltas, records, limits } = this;
    const integers = new Int32Array(records.buffer, records.byteOffset, records.length);
    const ofGroup = (values: Float32Array, length: number): Float32Array =>
      values.subarray(group * length, (group + 1) * length);
    for (const { span, within, after } of panels.toReversed()) {
      const [start, end] = span;
      const [count, rest] = [end - start, inputs.length - end];
      const own = deltas.subarray(start * stride, end * stride);
      if (rest === 0) own.fill(0);
      else {
        const later = floatTensor(deltas.subarray(end * stride, inputs.length * stride), [1, rest, stride]);
        own.set((await this.engine.product(floatTensor(ofGroup(after, count * rest), [1, count, rest]), later)).data);
      }
      this.feedback.set(ofGroup(within, count * count));
      for (let k = 0; k < count; k++) {
        const { row, scaleRow, partner, divisor, mean } = inputs[start + k];
        integers.set([row, scaleRow, partner], k * RECORD);
        records.set([divisor, mean], k * RECORD + 3);
      }
      const arrays = [
        records,
        this.feedback,
        this.weights,
        this.scales,
        this.zeroPoints,
        own,
        this.shifts,
        this.recent,
      ];
      const addresses = arrays.map(({ byteOffset }) => byteOffset);
      this.kernels.roundPanel(count, 4 * stride, ...addresses, limits.min, limits.max, limits.pairLimit);
    }
  }
}
