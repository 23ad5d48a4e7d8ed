import { type Dataset, finishWith } from "../../data/core/dataset.js";
import { int, type Model } from "../../onnx/graph.js";
import { GraphWriter } from "../../onnx/graph-writer.js";
import { int64Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import type { Control } from "../../util/control.js";
import { type Histogram, HistogramBuilder } from "./histogram.js";

/** A way to summarise tensors over calibration data. Parts of the data can be summarised apart and merged. */
export interface Observer<Summary> {
  /** The model, extended to output what `summarise` needs. */
  model: Model;
  summarise(results: AsyncIterable<Tensors>): Promise<Summary>;
  merge(parts: Summary[]): Summary;
}

/** The outputs of `run` for some of the batches. Padding is left in: it only repeats a sample. */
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
    finishWith(batch);
  }
}

/**
 * Writes the last tensor's probe first. The runtime works back from the last node of a graph, so it then probes each
 * tensor as soon as it is made and can reuse its memory; in the plain order it would hold every activation at once.
 */
function writeProbes<Item, Probe>(inGraphOrder: readonly Item[], write: (item: Item) => Probe): Probe[] {
  return inGraphOrder.toReversed().map(write).reverse();
}

/** About how many of a tensor's values are counted over all the data. Past that it is sampled; its extremes stay exact. */
const COUNTED_VALUES = 1 << 17;
const FEWEST_PER_BATCH = 1 << 12;

/** Primes, so that a stride does not keep landing on one column or channel. */
const PRIMES = [3, 7, 11, 13, 17, 23, 31, 43, 61, 89, 127, 181, 257, 367, 509, 727, 1021];
/** The stride by a tensor's size ÷ the values wanted of it. */
const STRIDES = Array.from({ length: 1021 }, (_, ratio) => (ratio === 0 ? 1 : PRIMES.find((prime) => prime > ratio)));

/** Histograms. The runtime finds the extremes and thins large tensors, so little is copied out of it. */
export function histogramObserver(
  source: Model,
  tensors: readonly string[],
  batchCount: number,
): Observer<ReadonlyMap<string, Histogram>> {
  const perBatch = Math.max(FEWEST_PER_BATCH, Math.ceil(COUNTED_VALUES / batchCount));
  const writer = new GraphWriter(source.graph, source.graph.nodes);
  const list = (...values: number[]): string => writer.constant(int64Tensor(values));
  const strides = writer.constant(int64Tensor(STRIDES as number[]));
  const probes = writeProbes(tensors, (tensor) => {
    const flat = writer.op("Reshape", [tensor, list(-1)]);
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
    model: writer.finish(source, outputs),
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
      return new Map(
        tensors.map((tensor) => {
          const builder = new HistogramBuilder();
          for (const part of parts) builder.merge(part.get(tensor) as Histogram);
          return [tensor, builder.finish()];
        }),
      );
    },
  };
}

export interface ChannelRanges {
  /** [channels] */
  min: Float32Array;
  max: Float32Array;
}

export interface ChannelProbe {
  tensor: string;
  rank: number;
  axis: number;
}

/** Each channel's finite extremes, in the order of `tensors`. */
export function channelObserver(source: Model, tensors: readonly ChannelProbe[]): Observer<ChannelRanges[]> {
  const writer = new GraphWriter(source.graph, source.graph.nodes);
  const probes = writeProbes(tensors, ({ tensor, rank, axis }) => {
    const others = Array.from({ length: rank }, (_, index) => index).filter((index) => index !== axis);
    const inputs = [tensor, writer.constant(int64Tensor(others))];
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
  return {
    model: writer.finish(
      source,
      probes.flatMap(({ min, max }) => [{ name: min }, { name: max }]),
    ),
    async summarise(results) {
      let sofar: ChannelRanges[][] = [];
      for await (const result of results) {
        const read = (name: string): Float32Array => result[name].data as Float32Array;
        sofar = [merge([...sofar, probes.map(({ min, max }) => ({ min: read(min), max: read(max) }))])];
      }
      return sofar[0];
    },
    merge,
  };
}
