// Splits the float and the quantized model's outputs on a batch into one pair for each sample and output.

import type { Batch } from "../data/core/dataset.js";
import { type KeptPositions, keptPositionsOfSamples, rowsPerPosition, takeRows } from "../data/core/padding.js";
import { batchAxis, isBatchName, primaryInput } from "../data/core/shapes.js";
import type { Graph, ValueInfo } from "../onnx/graph.js";
import { attentionMaskOf } from "../onnx/task.js";
import { elementCount, type Tensor } from "../onnx/tensor.js";
import type { Tensors } from "../runtime/session.js";
import { asFloats } from "./difference.js";
import type { SelectedOutputs } from "./match-outputs.js";
import { matchOutputs, selectedOutputsOf } from "./match-outputs.js";
import { OutputPair } from "./metrics/metric.js";
import { nextTokenLogProbs, predictingPositions } from "./next-tokens.js";

type Dims = readonly number[];

/** For each output, the axes that may be the sample axis by its declared shape. Empty if the shape doesn't say. */
export type SampleAxes = Record<string, readonly number[] | undefined>;

/** What is known about the outputs from the model and the whole dataset, and can't be told from one batch. */
export interface OutputHints {
  /** The first output's name. Key order can't tell it, as objects put PyTorch's names, such as "495", first. */
  first?: string;
  axes?: SampleAxes;
  /** The `OutputPair.threshold` of the first output, which is the only one that is read as classes. */
  threshold?: number;
  /** The outputs [batch, sequence], which sizes alone can't tell from [batch, classes]. */
  perToken?: readonly string[];
  /** Whether to compare only the log-probabilities that the first output gives to the next tokens. */
  nextTokens?: boolean;
  /** The outputs whose rows are matched before they are compared. */
  selected?: SelectedOutputs;
}

/** The outputs that a score covers: the numeric ones, or the strings if there are no others. */
export function scoredOutputs(outputs: readonly ValueInfo[]): string[] {
  const tensors = outputs.filter(({ type }) => type);
  const numeric = tensors.filter(({ type }) => type !== "string");
  return (numeric.length > 0 ? numeric : tensors).map(({ name }) => name);
}

/** Reads what a session's shapes, and the graph that it runs, say about the outputs. */
export function hintsOf(model: { inputs: ValueInfo[]; outputs: ValueInfo[] }, graph: Graph): OutputHints {
  const sequence = model.inputs.find(({ name }) => name === attentionMaskOf(model.inputs))?.shape?.[1];
  const isPerToken = ({ shape }: ValueInfo): boolean =>
    typeof sequence === "string" && sequence !== "" && shape?.length === 2 && shape[1] === sequence;
  const perToken = model.outputs.filter(isPerToken).map(({ name }) => name);
  return { axes: sampleAxesOf(model), perToken, selected: selectedOutputsOf(graph, model.outputs) };
}

/** The unpadded positions of each sample of an output, if it has the mask's axes and anything is padded. */
export function positionsIn(dims: Dims, perToken: boolean, kept: KeptPositions | undefined): Int32Array[] | undefined {
  return kept && rowsPerPosition(perToken ? [...dims, 1] : dims, kept.dims) > 0 ? kept.samples : undefined;
}

/** Splits a batch's outputs by sample, and leaves out the padding: [batch.size][outputs]. */
export function pairsOf(exact: Tensors, actual: Tensors, batch: Batch, hints: OutputHints = {}): OutputPair[][] {
  const { first, axes = {}, threshold, perToken = [] } = hints;
  const outputs = Object.entries(exact).sort(([a], [b]) => Number(b === first) - Number(a === first));
  if (hints.nextTokens) return nextTokenPairs(outputs[0][0], exact, actual, batch);
  const kept = keptPositionsOfSamples(batch.feeds);
  const matched = matchOutputs(exact, actual, batch.rows, hints.selected);
  const byOutput = outputs.map(([name, given]) => {
    if (!matched[name] || String(matched[name].actual.dims) !== String(matched[name].exact.dims)) {
      throw new Error(
        `the output "${name}" is [${actual[name]?.dims}] where the float model's is [${given.dims}], ` +
          "and their rows can't be matched. Score it with a search_evaluator.",
      );
    }
    const { exact: tensor, actual: other, pooled } = matched[name];
    // Two empty outputs are equal, and a row of zeros says so in every metric.
    if (tensor.data.length === 0) {
      const zeros = new Float32Array(1);
      return Array.from({ length: batch.size }, () => new OutputPair(zeros, zeros, [1], true));
    }
    const { dims, axis } = pooled
      ? { dims: tensor.dims, axis: -1 }
      : findSampleAxis(tensor.dims, batch.rows, axes[name]);
    const shape = dims.filter((_, index) => index !== axis);
    const both = [asFloats(tensor), asFloats(other)];
    const discrete = !tensor.type.includes("float");
    const unpadded = axis === 0 ? positionsIn(dims, perToken.includes(name), kept) : undefined;
    return Array.from({ length: batch.size }, (_, row) => {
      const [left, right] = both.map((values) => sampleOf(values, dims, axis, row));
      const pair = new OutputPair(left, right, shape, discrete, threshold);
      return withoutNonFinite(name, unpadded?.[row].length ? atPositions(pair, unpadded[row]) : pair);
    });
  });
  return Array.from({ length: batch.size }, (_, row) => byOutput.map((pairs) => pairs[row]));
}

/** Keeps some positions of a sample [sequence, ...]. Padding at the end, the usual kind, needs no copy. */
function atPositions({ exact, actual, dims, discrete, threshold }: OutputPair, positions: Int32Array): OutputPair {
  const [length, ...rest] = dims;
  const width = elementCount(rest);
  const [left, right] = [exact, actual].map((values) =>
    positions.at(-1) === positions.length - 1
      ? values.subarray(0, positions.length * width)
      : takeRows(values, width, positions),
  );
  return new OutputPair(left, right, [positions.length, ...rest], discrete, threshold, { positions, length });
}

/** `exact` may hold logits, or the log-probabilities [batch, sequence] that the reference stores in their place. */
function nextTokenPairs(name: string, exact: Tensors, actual: Tensors, { feeds, size }: Batch): OutputPair[][] {
  const reduce = (logits: Tensor): Tensor => nextTokenLogProbs(asFloats(logits), logits.dims, feeds);
  const expected = exact[name].dims.length === 2 ? exact[name] : reduce(exact[name]);
  const both = [expected, actual === exact ? expected : reduce(actual[name])].map(asFloats);
  return predictingPositions(feeds)
    .slice(0, size)
    .map((positions, row) => {
      const [left, right] = both.map((values) => sampleOf(values, expected.dims, 0, row));
      return [withoutNonFinite(name, atPositions(new OutputPair(left, right, [left.length], false), positions))];
    });
}

export function labelsOf({ labels, size }: Batch, row: number): Float64Array | undefined {
  const each = (labels?.length ?? 0) / size;
  return labels?.subarray(row * each, (row + 1) * each);
}

/** Reads the declared axis names, as sizes can't tell [steps, samples] from [samples, steps] when they are equal. */
export function sampleAxesOf({ inputs, outputs }: { inputs: ValueInfo[]; outputs: ValueInfo[] }): SampleAxes {
  const lead = primaryInput(inputs);
  const batch = lead?.shape?.[batchAxis(lead, inputs) ?? -1];
  const axesOf = ({ shape = [] }: ValueInfo): number[] => {
    const free = [...shape.keys()].filter((axis) => typeof shape[axis] === "string");
    const named = free.filter((axis) => (batch !== "" && shape[axis] === batch) || isBatchName(shape[axis]));
    if (named.length > 0 || typeof batch !== "string") return named;
    // An axis that shares its name with another input axis, such as the sequence length, is not the batch axis.
    return free.filter((axis) => shape[axis] === "" || !inputs.some((input) => input.shape?.includes(shape[axis])));
  };
  return Object.fromEntries(outputs.map((output) => [output.name, axesOf(output)]));
}

/** Slices one sample out of an output. If the output has no sample axis, each sample gets all of it. */
function sampleOf(values: Float32Array, dims: Dims, axis: number, row: number): Float32Array {
  if (axis < 0) return values;
  const inner = elementCount(dims.slice(axis + 1));
  if (axis === 0) return values.subarray(row * inner, (row + 1) * inner);
  const part = new Float32Array(values.length / dims[axis]);
  for (let outer = 0; outer * inner < part.length; outer++) {
    const start = (outer * dims[axis] + row) * inner;
    part.set(values.subarray(start, start + inner), outer * inner);
  }
  return part;
}

/** Finds the sample axis, or -1. A flattened [samples × tokens, classes] becomes [samples, tokens, classes]. */
export function findSampleAxis(
  dims: Dims,
  rows: number,
  declared: readonly number[] = [],
): { dims: Dims; axis: number } {
  for (const axes of [declared, [...dims.keys()]]) {
    const axis = axes.find((each) => dims[each] === rows);
    const flattened = axes.includes(0) && dims[0] > 0 && dims[0] % rows === 0;
    // A last axis that is as long as the batch more likely holds the classes than the samples.
    const holdsClasses = flattened && rows > 1 && axis !== 0 && axis === dims.length - 1;
    if (axis !== undefined && !holdsClasses) return { dims, axis };
    if (flattened) return { dims: [rows, dims[0] / rows, ...dims.slice(1)], axis: 0 };
  }
  return { dims, axis: -1 };
}

/** Zeroes both outputs where the float model gives NaN or infinity, because there is nothing to compare with. */
function withoutNonFinite(name: string, pair: OutputPair): OutputPair {
  if (Number.isFinite(pair.energy.noise)) return pair;
  const masked = (values: Float32Array): Float32Array =>
    values.map((value, at) => (Number.isFinite(pair.exact[at]) ? value : 0));
  const { exact, actual, dims, discrete, threshold, unpadded } = pair;
  const finite = new OutputPair(masked(exact), masked(actual), dims, discrete, threshold, unpadded);
  if (Number.isFinite(finite.energy.noise)) return finite;
  throw new Error(`the output "${name}" holds NaN or infinity where the float model's does not`);
}
