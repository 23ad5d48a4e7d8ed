import type { Control } from "../../common/control.js";
import type { Random } from "../../common/random.js";
import { elementCount, floatTensor, type Tensor } from "../../onnx/tensor.js";
import type { LinearLayer } from "../layer.js";
import { type Lookup, matrixDims, outputLookup, patchLookup } from "./geometry.js";
import type { Matrix } from "./matrix.js";

/** What one batch puts into a layer of the quantized model, and gets out of it in the float model. */
export interface LayerBatch {
  input: { dims: readonly number[]; read(): Tensor };
  output: LayerBatch["input"];
  size: number;
  rows: number;
}

export interface Sample {
  /** [groups, depth, places]. */
  patches: Matrix;
  /** [groups, outputs, places]. */
  targets: Matrix;
  /** Over the places. */
  patchMeans: Float64Array;
  targetMeans: Float64Array;
}

/** Leaves out the repeats that fill a fixed batch, where the first axis still tells them apart. */
function placesIn(layer: LinearLayer, { output: { dims }, size, rows }: LayerBatch): number {
  const places = elementCount(dims) / layer.outputChannels;
  return dims.length > 1 && dims[0] % rows === 0 ? (places / rows) * size : places;
}

/** One place from each of `count` equal stretches, in order: every sample gets its share. */
function pickPlaces(total: number, count: number, random: Random): Float64Array {
  return new Float64Array(count).map((_, index) => {
    const [start, end] = [Math.floor((index * total) / count), Math.floor(((index + 1) * total) / count)];
    return start + Math.floor(random() * (end - start));
  });
}

/** Fills some columns, and adds their share to the rows' means. */
function gather(from: Tensor, lookup: Lookup, { data, dims }: Matrix, means: Float64Array, column: number): void {
  const { offsets, taps, channelStride } = lookup;
  const values = from.data as Float32Array;
  const count = offsets.length / taps;
  for (let row = 0; row < means.length; row++) {
    const channel = (((row / taps) | 0) * channelStride) | 0;
    const first = ((row % taps) * count) | 0;
    const start = (row * dims[2] + column) | 0;
    let sum = 0;
    for (let place = 0; place < count; place++) {
      const offset = offsets[first + place];
      const value = offset < 0 ? 0 : values[channel + offset];
      data[start + place] = value;
      sum += value;
    }
    means[row] += sum / dims[2];
  }
}

export class Sampler {
  /** One buffer serves every layer: fresh memory costs more than filling it. */
  private room = new Float32Array(0);

  /** The layer's patches and targets at every place, or at `limit` places if there are more. Valid until the next. */
  sample(layer: LinearLayer, batches: LayerBatch[], limit: number, random: Random, control: Control): Sample {
    const [groups, outputs, depth] = matrixDims(layer);
    const counts = batches.map((batch) => placesIn(layer, batch));
    const total = counts.reduce((sum, count) => sum + count, 0);
    const picks = pickPlaces(total, Math.min(total, limit), random);
    const [middle, size] = [depth, depth + outputs].map((rows) => groups * rows * picks.length);
    if (this.room.length < size) this.room = new Float32Array(2 ** Math.ceil(Math.log2(size)));
    const patches = floatTensor(this.room.subarray(0, middle), [groups, depth, picks.length]);
    const targets = floatTensor(this.room.subarray(middle, size), [groups, outputs, picks.length]);
    const [patchMeans, targetMeans] = [depth, outputs].map((rows) => new Float64Array(groups * rows));
    let [column, passed] = [0, 0];
    batches.forEach(({ input, output }, index) => {
      control.check();
      let end = column;
      while (end < picks.length && picks[end] < passed + counts[index]) end++;
      const places = new Int32Array(picks.subarray(column, end).map((pick) => pick - passed));
      if (places.length > 0) {
        gather(input.read(), patchLookup(layer, input.dims, output.dims, places), patches, patchMeans, column);
        gather(output.read(), outputLookup(layer, output.dims, places), targets, targetMeans, column);
      }
      [column, passed] = [end, passed + counts[index]];
    });
    return { patches, targets, patchMeans, targetMeans };
  }
}
