// Observers collect activation statistics for calibration, by adding nodes to the model that reduce each tensor.
// Positions that an attention mask marks as padding are left out.

import { type Dataset, releaseBatch } from "../../data/core/dataset.js";
import { int, type Model } from "../../onnx/graph.js";
import { GraphWriter } from "../../onnx/graph-writer.js";
import { int64Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import type { Control } from "../../util/control.js";
import { type Histogram, HistogramBuilder } from "./histogram.js";
import { UnpaddedRows } from "./unpadded-rows.js";

/** Summarises tensors over calibration data. Parts of the data can be summarised separately and then merged. */
export interface Observer<Summary> {
  /** The model, extended to output what `summarise` needs. */
  model: Model;
  /** Adds to a batch's feeds whatever else `model` takes. */
  feed(feeds: Tensors): Tensors;
  summarise(results: AsyncIterable<Tensors>): Promise<Summary>;
  merge(parts: Summary[]): Summary;
}

/** Yields the outputs of `run` for the given batches. Padding rows are kept, as they only repeat a sample. */
export async function* resultsOf(
  run: (feeds: Tensors) => Promise<Tensors>,
  data: Dataset,
  batches: readonly number[],
  control: Control,
): AsyncGenerator<Tensors> {
  for (const index of batches) {
    control.check();
    control.progress("calibrating", index, data.batchCount);
    const batch = data.batch(index);
    yield await run(batch.feeds);
    releaseBatch(batch);
  }
}

/**
 * Adds the nodes that reduce each tensor, last tensor first. ONNX Runtime schedules backwards from the last node, so it
 * then reduces each tensor as soon as it is computed. In graph order it would hold every activation in memory at once.
 */
function writeReductions<Item, Probe>(inGraphOrder: readonly Item[], write: (item: Item) => Probe): Probe[] {
  return inGraphOrder.toReversed().map(write).reverse();
}

/** A tensor is subsampled to about this many values over all the data. Its minimum and maximum stay exact. */
const SAMPLED_VALUES = 1 << 17;
const MIN_VALUES_PER_BATCH = 1 << 12;

/** Strides are prime, so that the sample does not keep hitting the same column or channel. */
const PRIMES = [3, 7, 11, 13, 17, 23, 31, 43, 61, 89, 127, 181, 257, 367, 509, 727, 1021];
/** The stride to use, indexed by a tensor's size ÷ the number of values wanted from it. */
const STRIDES = Array.from({ length: 1021 }, (_, ratio) => (ratio === 0 ? 1 : PRIMES.find((prime) => prime > ratio)));

/** Collects histograms. The graph finds the extremes and subsamples large tensors, so little data is copied out. */
export function histogramObserver(
  source: Model,
  tensors: readonly string[],
  rankOf: (tensor: string) => number | undefined,
  batchCount: number,
): Observer<ReadonlyMap<string, Histogram>> {
  const perBatch = Math.max(MIN_VALUES_PER_BATCH, Math.ceil(SAMPLED_VALUES / batchCount));
  const writer = new GraphWriter(source.graph, source.graph.nodes);
  const list = (...values: number[]): string => writer.constant(int64Tensor(values));
  const strides = writer.constant(int64Tensor(STRIDES as number[]));
  const rows = new UnpaddedRows(source, writer);
  const probes = writeReductions(tensors, (tensor) => {
    const flat = writer.op("Reshape", [rows.of(tensor, rankOf(tensor)) ?? tensor, list(-1)]);
    const ratio = writer.op("Div", [writer.op("Shape", [flat]), list(perBatch)]);
    const stride = writer.op("Gather", [strides, writer.op("Min", [ratio, list(STRIDES.length - 1)])]);
    return {
      values: writer.op("Slice", [flat, list(0), list(2 ** 63), list(0), stride]),
      stride,
      min: writer.op("ReduceMin", [flat], { keepdims: int(0) }),
      max: writer.op("ReduceMax", [flat], { keepdims: int(0) }),
    };
  });
  const outputs = probes.flatMap((probe) => Object.values(probe)).map((name) => ({ name }));
  return {
    ...rows.finish(outputs),
    async summarise(results) {
      const builders = tensors.map(() => new HistogramBuilder());
      for await (const result of results) {
        probes.forEach((probe, index) => {
          const values = result[probe.values].data as Float32Array;
          const [stride, min, max] = [probe.stride, probe.min, probe.max].map((name) => Number(result[name].data[0]));
          builders[index].add(values, { min, max }, stride);
        });
      }
      return new Map(tensors.map((tensor, index) => [tensor, builders[index].finish()]));
    },
    merge(parts) {
      const merged = (tensor: string): Histogram => {
        const builder = new HistogramBuilder();
        for (const part of parts) builder.merge(part.get(tensor) as Histogram);
        return builder.finish();
      };
      return new Map(tensors.map((tensor) => [tensor, merged(tensor)]));
    },
  };
}

export interface ChannelRanges {
  /** Both arrays have the shape [channels]. */
  min: Float32Array;
  max: Float32Array;
}

export interface ChannelProbe {
  tensor: string;
  rank: number;
  axis: number;
}

/** Collects each channel's finite minimum and maximum, widened to include zero, in the order of `tensors`. */
export function channelObserver(source: Model, tensors: readonly ChannelProbe[]): Observer<ChannelRanges[]> {
  const writer = new GraphWriter(source.graph, source.graph.nodes);
  const rows = new UnpaddedRows(source, writer);
  const probes = writeReductions(tensors, ({ tensor, rank, axis }) => {
    const matrix = axis === rank - 1 ? rows.matrixOf(tensor, rank) : undefined;
    const others = matrix ? [0] : Array.from({ length: rank }, (_, index) => index).filter((index) => index !== axis);
    const inputs = [matrix ?? tensor, writer.constant(int64Tensor(others))];
    const attributes = { keepdims: int(0), noop_with_empty_axes: int(1) };
    return { min: writer.op("ReduceMin", inputs, attributes), max: writer.op("ReduceMax", inputs, attributes) };
  });
  const merge = (parts: ChannelRanges[][]): ChannelRanges[] =>
    tensors.map((_, index) => {
      const widest = (side: "min" | "max"): Float32Array =>
        parts[0][index][side].map((_value, channel) =>
          Math[side](0, ...parts.map((part) => part[index][side][channel]).filter(Number.isFinite)),
        );
      return { min: widest("min"), max: widest("max") };
    });
  const outputs = probes.flatMap(({ min, max }) => [{ name: min }, { name: max }]);
  return {
    ...rows.finish(outputs),
    async summarise(results) {
      let merged: ChannelRanges[][] = [];
      for await (const result of results) {
        const read = (name: string): Float32Array => result[name].data as Float32Array;
        merged = [merge([...merged, probes.map(({ min, max }) => ({ min: read(min), max: read(max) }))])];
      }
      return merged[0];
    },
    merge,
  };
}
