// Finds the layer at which two models diverge, by exposing each layer's result as an output of both.

import type { Batch } from "../../data/core/dataset.js";
import { keptRows, maskIn, takeRows } from "../../data/core/padding.js";
import { allowance, asFloats, Difference, type Tolerance } from "../../evaluation/difference.js";
import type { SelectedOutputs } from "../../evaluation/match-outputs.js";
import { matchOutputs, selectedOutputsOf } from "../../evaluation/match-outputs.js";
import { type FoundLayer, GraphView, type Match, matchLayers } from "../../onnx/find-layers.js";
import { createNode, isOp, type Model, type Node, tensorNamer } from "../../onnx/graph.js";
import { withoutFunctions } from "../../onnx/inline-functions.js";
import { integerKernelOf, integersOf } from "../../onnx/read-quantization.js";
import { elementCount, isFloat, type Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import { decibels } from "../../util/math.js";
import type { OutputComparison } from "./compare-outputs.js";
import { type Checkpoint, type ComparedModel, withSessions } from "./compared-model.js";

interface LayerComparison {
  name: string;
  name_b: string;
  op: string;
  matched_by: "name" | "order";
  /** The SQNR in dB of the layer's output, earlier layers' errors included. Null if only one model gives NaN. */
  sqnr: number | null;
  /** The largest absolute difference, or null if the layer is `rescaled`. */
  max_abs: number | null;
  /** Whether the outputs differ by a gain and an offset per channel. If so, `sqnr` is measured without those. */
  rescaled: boolean;
  within_tolerance: boolean;
}

export interface LayersResult {
  /** How many samples the layers were compared on. */
  samples: number;
  matched: LayerComparison[];
  only_in_a: string[];
  only_in_b: string[];
  /** The first layer past the tolerance. */
  first_divergence: string | null;
  /** A rescaled layer just before an abrupt loss of SQNR. Its gain or offset may be the fault. */
  suspect: string | null;
  /** Whether the outputs agree far better with the layers exposed, which stops the runtime from fusing kernels. */
  kernels_differ: boolean;
}

const MOST_SAMPLES = 64;
/**
 * A layer counts as rescaled if the per-channel fit improves its SQNR by CLEAR_GAIN dB. The fit also removes some
 * rounding error, so UNDONE_GAIN is enough only if the next layer is closer again, which shows that it was undone.
 */
const CLEAR_GAIN = 10;
const UNDONE_GAIN = 1;
/** A loss of this many dB from one layer to the next is more than rounding noise explains. */
const ABRUPT_LOSS = 20;
/** The fused kernels are blamed if the output loses this many dB with them. */
const KERNEL_LOSS = 6;
/** Two tensors whose SQNR is at least this many dB are too close to have been rescaled. */
const LOOKS_EQUAL = 60;

const labelOf = ({ name, node }: FoundLayer): string => name || `(writes ${node.outputs[0]})`;

/** The names of the tensors that hold a layer's result. */
interface Tap {
  /** The operator's own output. */
  raw: string;
  /** The result after any BatchNorm, bias and constant factors, which the other model may have folded in. */
  folded: string;
  /** The range of an operator that outputs 8-bit integers. It stands in for any Relu or Clip after the layer. */
  bounds?: [number, number];
}

/** The index of the output scale among a quantized operator's inputs. The zero point follows it. */
const OUTPUT_SCALES = new Map([
  ["QLinearConv", 6],
  ["QLinearMatMul", 6],
  ["QGemm", 7],
]);

/** A model whose layers' results can be made outputs. */
class TappedModel {
  readonly layers: FoundLayer[];
  private readonly view: GraphView;
  private readonly unique: (wanted: string) => string;
  private readonly added: Node[] = [];
  private readonly exposed = new Set<string>();

  constructor(private readonly source: Model) {
    this.view = new GraphView(source.graph);
    this.layers = this.view.layers();
    this.unique = tensorNamer(source.graph);
  }

  tap({ node }: FoundLayer): Tap {
    const tap = this.tapCodes(node) ?? this.tapFloats(node);
    this.exposed.add(tap.raw).add(tap.folded);
    return tap;
  }

  /** Returns the model with every tapped tensor as an extra output. */
  model(): Model {
    const { graph } = this.source;
    const more = [...this.exposed].filter((name) => !this.view.isOutput(name)).map((name) => ({ name }));
    const outputs = [...graph.outputs, ...more];
    return { ...this.source, graph: { ...graph, nodes: [...graph.nodes, ...this.added], outputs } };
  }

  private tapCodes({ op, inputs, outputs }: Node): Tap | undefined {
    const [scaleName, zeroName] = inputs.slice(OUTPUT_SCALES.get(op) ?? inputs.length);
    const [scale, zero] = [scaleName, zeroName].map((name) => this.view.stored(name));
    if (!isFloat(scale) || !zero) return undefined;
    const raw = this.unique("tap");
    this.added.push(createNode("DequantizeLinear", [outputs[0], scaleName, zeroName], [raw]));
    const lowest = (zero.type === "int8" ? -128 : 0) - integersOf(zero)[0];
    return { raw, folded: raw, bounds: [lowest * scale.data[0], (lowest + 255) * scale.data[0]] };
  }

  private tapFloats(node: Node): Tap {
    const { view } = this;
    let [raw] = node.outputs;
    // The output of MatMulInteger or ConvInteger is comparable only after it is cast and scaled.
    const offset = integerKernelOf(view, node)?.perToken ? ["Add"] : [];
    for (const op of node.op.endsWith("Integer") ? ["Cast", "Mul", ...offset] : []) {
      const next = view.soleConsumer(raw);
      if (next?.op === op) [raw] = next.outputs;
    }
    let folded = raw;
    for (let next = view.soleConsumer(raw); next; next = view.soleConsumer(folded)) {
      const arithmetic = isOp(next, "Add", "Mul") || (isOp(next, "Sub", "Div") && next.inputs[0] === folded);
      if (!isOp(next, "BatchNormalization") && !(arithmetic && next.inputs.some((name) => view.stored(name)))) break;
      [folded] = next.outputs;
    }
    return { raw, folded };
  }
}

/** Accumulates the difference between two matched layers over the batches. */
class LayerPair {
  private readonly probes: { left: string; right: string; difference: Difference; fit: ChannelFit }[];
  private readonly bounds: [number, number];

  constructor(
    readonly match: Match<FoundLayer, FoundLayer>,
    [left, right]: Tap[],
    private readonly tolerance: Tolerance,
  ) {
    const alone = left.raw === left.folded && right.raw === right.folded;
    this.probes = (alone ? (["raw"] as const) : (["folded", "raw"] as const)).map((point) => ({
      left: left[point],
      right: right[point],
      difference: new Difference(tolerance),
      fit: new ChannelFit(),
    }));
    const ends = [left, right].map(({ bounds = [-Infinity, Infinity] }) => bounds);
    this.bounds = [Math.max(ends[0][0], ends[1][0]), Math.min(ends[0][1], ends[1][1])];
  }

  add([first, second]: Tensors[], batch: Batch, selected: SelectedOutputs): void {
    const mask = maskIn(batch.feeds);
    for (const { left, right, difference, fit } of this.probes) {
      const matched = matchOutputs({ [left]: first[left] }, { [left]: second[right] }, batch.rows, selected);
      const { exact: a, actual: b } = matched[left];
      // A MatMul that became a Gemm has the same values in fewer axes.
      const axis = this.match.left.convolves ? 1 : -1;
      if (a.data.length !== b.data.length || a.data.length === 0 || a.dims.at(axis) !== b.dims.at(axis)) continue;
      const rows = mask && axis < 0 ? keptRows(a.dims, mask) : undefined;
      const unpadded = (all: Float32Array): Float32Array => (rows ? takeRows(all, a.dims.at(-1) as number, rows) : all);
      const values = [unpadded(this.valuesOf(a)), unpadded(this.valuesOf(b))] as const;
      difference.add(...values);
      // Without weights there is nothing to fold a gain into, and the last axis may change from batch to batch.
      const dims = this.match.left.weights && a.dims.length > 0 ? a.dims : [a.data.length, 1];
      fit.add(...values, dims, dims === a.dims && axis > 0 ? axis : dims.length - 1);
    }
  }

  /** Returns undefined if the two outputs never had the same shape, which means that the match was wrong. */
  result(nextSqnr: number): LayerComparison | undefined {
    const { match, tolerance } = this;
    const probes = this.probes.filter(({ difference }) => difference.count > 0);
    const [direct] = probes.map(({ difference }) => difference).sort((a, b) => b.sqnr - a.sqnr);
    if (!direct) return undefined;
    const [fitted] = probes.flatMap(({ fit }) => fit.result() ?? []).sort((a, b) => b.sqnr - a.sqnr);
    const names = { name: labelOf(match.left), name_b: labelOf(match.right), op: match.left.node.op };
    const identity = { ...names, matched_by: match.by };
    const { sqnr, rmsError, rmsValue } = fitted ?? { sqnr: -Infinity, rmsError: Infinity, rmsValue: 0 };
    const fits = sqnr >= (tolerance.min_sqnr ?? -Infinity) && rmsError <= allowance(tolerance, rmsValue);
    const needed = nextSqnr > direct.sqnr ? UNDONE_GAIN : CLEAR_GAIN;
    if (direct.sqnr < LOOKS_EQUAL && sqnr > direct.sqnr + needed) {
      return { ...identity, sqnr, max_abs: null, rescaled: true, within_tolerance: fits };
    }
    const measured = { sqnr: direct.nonFinite ? null : direct.sqnr, max_abs: direct.maxAbs };
    return { ...identity, ...measured, rescaled: false, within_tolerance: direct.passes };
  }

  private valuesOf(tensor: Tensor): Float32Array {
    const [low, high] = this.bounds;
    return low === -Infinity ? asFloats(tensor) : asFloats(tensor).map((value) => Math.max(low, Math.min(value, high)));
  }
}

function suspectAmong(layers: LayerComparison[], outputs: OutputComparison[]): string | null {
  const failing = layers.findIndex(({ within_tolerance }) => !within_tolerance);
  const before = failing < 0 ? layers : layers.slice(0, failing);
  const after = failing < 0 ? outputs.find(({ problem }) => problem) : layers[failing];
  const abrupt = (before.at(-1)?.sqnr ?? 0) - (after?.sqnr ?? Infinity) > ABRUPT_LOSS;
  return abrupt ? (before[before.findLastIndex(({ rescaled }) => !rescaled) + 1]?.name ?? null) : null;
}

/** Runs both models with their layers' results as outputs, on the first few batches. */
export async function compareLayers(
  sides: ComparedModel[],
  outputs: OutputComparison[],
  tolerance: Tolerance,
  checkpoint: Checkpoint,
  runDeployed: (batch: number) => Promise<Tensors[]>,
): Promise<LayersResult> {
  const [left, right] = sides.map(({ model }) => new TappedModel(model));
  const pairs = matchLayers(left.layers, right.layers).map(
    (match) => new LayerPair(match, [left.tap(match.left), right.tap(match.right)], tolerance),
  );
  const [unfused, fused] = [new Difference({}), new Difference({})];
  const output = outputs.find(({ problem, sqnr }) => problem && sqnr !== null);
  const addOutput = (difference: Difference, [first, second]: Tensors[]): void => {
    const [a, b] = output?.name_b ? [first[output.name], second[output.name_b]] : [];
    if (a && b && a.type !== "string" && a.data.length === b.data.length) difference.add(asFloats(a), asFloats(b));
  };
  const { data } = sides[0];
  let samples = 0;
  await withSessions(sides, [left.model(), right.model()], async (sessions) => {
    const selected = selectedOutputsOf(withoutFunctions(left.model()).graph, sessions[0].outputs);
    for (let index = 0; index < data.batchCount && samples < MOST_SAMPLES; index++) {
      await checkpoint("comparing layers", samples, Math.min(data.samples, MOST_SAMPLES));
      const batches = sides.map((side) => side.data.batch(index));
      const results: Tensors[] = [];
      for (const [at, session] of sessions.entries()) {
        const numeric = session.outputs.filter(({ type }) => type && type !== "string").map(({ name }) => name);
        results.push(await session.run(batches[at].feeds, numeric));
      }
      for (const pair of pairs) pair.add(results, batches[0], selected);
      addOutput(unfused, results);
      if (output) addOutput(fused, await runDeployed(index));
      samples += batches[0].size;
    }
  });
  const matched: LayerComparison[] = [];
  const paired = new Set<FoundLayer>();
  for (const pair of pairs.toReversed()) {
    const result = pair.result((matched[0] ?? outputs[0]).sqnr ?? -Infinity);
    if (!result) continue;
    matched.unshift(result);
    paired.add(pair.match.left).add(pair.match.right);
  }
  const [only_in_a, only_in_b] = [left, right].map(({ layers }) =>
    layers.filter((one) => !paired.has(one)).map(labelOf),
  );
  const kernels_differ = unfused.sqnr > fused.sqnr + KERNEL_LOSS;
  const first_divergence = matched.find(({ within_tolerance }) => !within_tolerance)?.name ?? null;
  const suspect = kernels_differ ? null : suspectAmong(matched, outputs);
  return { samples, matched, only_in_a, only_in_b, first_divergence, suspect, kernels_differ };
}

/** A channel needs this many values, because a line fits fewer of them whatever they are. */
const FEWEST_VALUES = 4;

/**
 * Fits a ≈ gain·b + offset in each channel by least squares, and measures the residual. BatchNorm folding, cross-layer
 * equalization and SmoothQuant all change a layer's output in this way, without changing the model's result.
 */
class ChannelFit {
  /** [channels, 7]: each channel's first a and b, then Σa, Σb, Σa², Σb² and Σab with those subtracted. */
  private sums = new Float64Array();
  private count = 0;

  /** Adds a batch. `left` and `right` have the shape `dims`, with the channels along `axis`. */
  add(left: Float32Array, right: Float32Array, dims: readonly number[], axis: number): void {
    const [channels, inner] = [dims[axis], elementCount(dims.slice(axis + 1))];
    if (this.count === 0) {
      this.sums = new Float64Array(7 * channels);
      for (let at = 0; at < channels; at++) this.sums.set([left[at * inner], right[at * inner]], 7 * at);
    }
    const { sums } = this;
    for (let at = 0, row = 0; at < left.length; row = (row + 7) % sums.length) {
      for (const end = at + inner; at < end; at++) {
        const a = left[at] - sums[row];
        const b = right[at] - sums[row + 1];
        sums[row + 2] += a;
        sums[row + 3] += b;
        sums[row + 4] += a * a;
        sums[row + 5] += b * b;
        sums[row + 6] += a * b;
      }
    }
    this.count += left.length / channels;
  }

  /** Measures the SQNR against a's variance, so unrelated tensors score 0 dB. Undefined with too few values. */
  result(): { sqnr: number; rmsError: number; rmsValue: number } | undefined {
    const { sums, count } = this;
    if (count < FEWEST_VALUES) return undefined;
    let [signal, noise] = [0, 0];
    for (let row = 0; row < sums.length; row += 7) {
      const [a, b, aa, bb, ab] = sums.subarray(row + 2, row + 7);
      const [varianceA, varianceB, covariance] = [aa - (a * a) / count, bb - (b * b) / count, ab - (a * b) / count];
      signal += varianceA / (count - 1);
      noise += Math.max(0, varianceA - (varianceB > 0 ? covariance ** 2 / varianceB : 0)) / (count - 2);
    }
    if (!(signal > 0 && noise >= 0)) return undefined;
    const rms = (sum: number): number => Math.sqrt(sum / (sums.length / 7));
    return { sqnr: decibels(signal, noise), rmsError: rms(noise), rmsValue: rms(signal) };
  }
}
