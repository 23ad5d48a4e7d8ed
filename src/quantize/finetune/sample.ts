import type { Control } from "../../common/control.js";
import type { Random } from "../../common/random.js";
import { elementCount, type Tensor } from "../../onnx/tensor.js";
import type { LinearLayer } from "../layer.js";
import { type Lookup, matrixDims, outputLookup, patchLookup } from "./geometry.js";
import { type Matrix, zeros } from "./matrix.js";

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

function gather(values: Float32Array, { offsets, taps, channelStride }: Lookup, into: Matrix, column: number): void {
  const { data, dims } = into;
  const count = offsets.length / taps;
  for (let row = 0; row < dims[0] * dims[1]; row++) {
    const channel = Math.floor(row / taps) * channelStride;
    const first = (row % taps) * count;
    const start = row * dims[2] + column;
    for (let place = 0; place < count; place++) {
      const offset = offsets[first + place];
      if (offset >= 0) data[start + place] = values[channel + offset];
    }
  }
}

/** The layer's patches and targets at every place, or at `limit` places if there are more. */
export function sampleLayer(
  layer: LinearLayer,
  batches: LayerBatch[],
  limit: number,
  { random, control }: { random: Random; control: Control },
): Sample {
  const [groups, outputs, depth] = matrixDims(layer);
  const counts = batches.map((batch) => placesIn(layer, batch));
  const total = counts.reduce((sum, count) => sum + count, 0);
  const picks = pickPlaces(total, Math.min(total, limit), random);
  const [patches, targets] = [zeros([groups, depth, picks.length]), zeros([groups, outputs, picks.length])];
  let [column, passed] = [0, 0];
  batches.forEach(({ input, output }, index) => {
    control.check();
    let end = column;
    while (end < picks.length && picks[end] < passed + counts[index]) end++;
    const places = new Int32Array(picks.subarray(column, end).map((pick) => pick - passed));
    if (places.length > 0) {
      gather(input.read().data as Float32Array, patchLookup(layer, input.dims, output.dims, places), patches, column);
      gather(output.read().data as Float32Array, outputLookup(layer, output.dims, places), targets, column);
    }
    [column, passed] = [end, passed + counts[index]];
  });
  return { patches, targets };
}
