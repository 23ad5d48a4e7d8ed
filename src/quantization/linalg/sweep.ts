// GPTQ's sweep (Frantar et al. 2022), in the form of LDLQ (Chee et al. 2023), which needs no inverse. With hessian =
// L·D·Lᵀ, inputs are rounded from the last to the first, and input k aims at its weight − Σ Δⱼ·L[j, k] over the later
// inputs j, where Δ is a rounded weight minus the float one. Sums across panels of inputs are ONNX Runtime's matrix
// products, and sums within a panel are in assembly/sweep.ts.

import { floatTensor } from "../../onnx/tensor.js";
import { discard } from "../../runtime/session.js";
import { loadWasm, type WasmModule } from "../../util/wasm.js";
import type { Panel } from "./ldl.js";
import { PANEL_WIDTH } from "./ldl.js";
import type { TensorEngine } from "./matrix.js";

/** The WebAssembly code rounds this many output channels together. */
const TILE = 16;
/** The numbers in an input's record. */
const RECORD = 5;
const PAGE_BYTES = 1 << 16;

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
  /** [3, stride]: `round` adds to these rows the change of each mean output, the squared weights and their errors. */
  readonly totals: Float32Array;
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
    const matrices = [size.depth, size.scaleRows, size.scaleRows, 3, size.depth].map((rows) => rows * this.stride);
    const lengths = [...matrices, PANEL_WIDTH ** 2, PANEL_WIDTH * TILE, PANEL_WIDTH * RECORD];
    const { memory } = this.kernels;
    memory.grow(Math.ceil((4 * lengths.reduce((sum, length) => sum + length)) / PAGE_BYTES));
    let end = 0;
    [this.weights, this.scales, this.zeroPoints, this.totals, this.deltas, this.feedback, this.recent, this.records] =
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
        const lower = floatTensor(ofGroup(after, rest * count), [1, rest, count]);
        const { carried } = await this.engine.run("carried", { lower, later }, (f) => ({
          carried: f.of("MatMul", f.transposed("lower"), "later"),
        }));
        own.set(carried.data);
        discard([carried]);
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
        this.totals,
        this.recent,
      ];
      const addresses = arrays.map(({ byteOffset }) => byteOffset);
      this.kernels.roundPanel(count, 4 * stride, ...addresses, limits.min, limits.max, limits.pairLimit);
    }
  }
}
