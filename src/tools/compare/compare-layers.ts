import { allowance, Difference, type Tolerance } from "../../evaluation/difference.js";
import { asFloats } from "../../evaluation/output-pairs.js";
import { type FoundLayer, GraphView, type Match, matchLayers } from "../../onnx/find-layers.js";
import { createNode, isOp, type Model, type Node, tensorNamer } from "../../onnx/graph.js";
import { codesOf } from "../../onnx/read-quantization.js";
import { isFloat, type Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import type { OutputComparison } from "./compare-outputs.js";
import { type ComparedModel, type Pause, withSessions } from "./compared-model.js";
import { ChannelFit } from "./difference.js";

export interface LayerComparison {
  name: string;
  name_b: string;
  op: string;
  matched_by: "name" | "order";
  /** In dB, of the layer's output, so it includes the errors of the layers before. Null for NaN in one model only. */
  sqnr: number | null;
  /** Null where it is rescaled. */
  max_abs: number | null;
  /** The two differ by a gain and an offset in each channel, and `sqnr` is what remains without those. */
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
  /** A rescaled layer just before things go wrong at a stroke: its gain or offset may be the fault. */
  suspect: string | null;
  /** The outputs agree far better while the layers are watched, which keeps the runtime from fusing them. */
  kernels_differ: boolean;
}

const MOST_SAMPLES = 64;
/**
 * In dB, what a fit must gain. Rounding errors have a systematic part that it removes too, so a small gain counts
 * only when the next layer is closer again, which shows that the difference was undone.
 */
const CLEAR_GAIN = 10;
const UNDONE_GAIN = 1;
/** In dB. Rounding noise builds up in smaller steps than this. */
const ABRUPT_LOSS = 20;
const KERNEL_LOSS = 6;
/** In dB. No rescaling leaves two tensors this close. */
const LOOKS_EQUAL = 60;

const labelOf = ({ name, node }: FoundLayer): string => name || `(writes ${node.outputs[0]})`;

/** Follows one pair of layers through the batches. */
class Track {
  private readonly probes: { left: string; right: string; difference: Difference; fit: ChannelFit }[];
  private readonly bounds: [number, number];

  constructor(
    readonly match: Match<FoundLayer, FoundLayer>,
    [left, right]: Tap[],
    private readonly tolerance: Tolerance,
  ) {
    const alone = left.raw === left.settled && right.raw === right.settled;
    this.probes = (alone ? (["raw"] as const) : (["settled", "raw"] as const)).map((point) => ({
      left: left[point],
      right: right[point],
      difference: new Difference(tolerance),
      fit: new ChannelFit(),
    }));
    const ends = [left, right].map(({ bounds = [-Infinity, Infinity] }) => bounds);
    this.bounds = [Math.max(ends[0][0], ends[1][0]), Math.min(ends[0][1], ends[1][1])];
  }

  add(first: Tensors, second: Tensors): void {
    for (const { left, right, difference, fit } of this.probes) {
      const [a, b] = [first[left], second[right]];
      // A MatMul that became a Gemm has the same values in fewer axes.
      const axis = this.match.left.convolves ? 1 : -1;
      if (a.data.length !== b.data.length || a.data.length === 0 || a.dims.at(axis) !== b.dims.at(axis)) continue;
      const values = [this.valuesOf(a), this.valuesOf(b)] as const;
      difference.add(...values);
      // Without weights there is nothing to fold a gain into, and the last axis may change from batch to batch.
      const dims = this.match.left.weights && a.dims.length > 0 ? a.dims : [a.data.length, 1];
      fit.add(...values, dims, dims === a.dims && axis > 0 ? axis : dims.length - 1);
    }
  }

  /** Undefined if the two never had one shape, and so are not the same layer after all. */
  result(nextSqnr: number): LayerComparison | undefined {
    const { match, tolerance } = this;
    const probes = this.probes.filter(({ difference }) => difference.count > 0);
    const [direct] = probes.map(({ difference }) => difference).sort((a, b) => b.sqnr - a.sqnr);
    if (!direct) return undefined;
    const [fitted] = probes.flatMap(({ fit }) => fit.result() ?? []).sort((a, b) => b.sqnr - a.sqnr);
    const names = { name: labelOf(match.left), name_b: labelOf(match.right), op: match.left.node.op };
    const pair = { ...names, matched_by: match.by };
    const { sqnr, rmsError, rmsValue } = fitted ?? { sqnr: -Infinity, rmsError: Infinity, rmsValue: 0 };
    const fits = sqnr >= (tolerance.min_sqnr ?? -Infinity) && rmsError <= allowance(tolerance, rmsValue);
    const needed = nextSqnr > direct.sqnr ? UNDONE_GAIN : CLEAR_GAIN;
    if (direct.sqnr < LOOKS_EQUAL && sqnr > direct.sqnr + needed) {
      return { ...pair, sqnr, max_abs: null, rescaled: true, within_tolerance: fits };
    }
    const measured = { sqnr: direct.nonFinite ? null : direct.sqnr, max_abs: direct.maxAbs };
    return { ...pair, ...measured, rescaled: false, within_tolerance: direct.passes };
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
  pause: Pause,
  deployed: (batch: number) => Promise<Tensors[]>,
): Promise<LayersResult> {
  const [left, right] = sides.map(({ model }) => new TappedModel(model));
  const tracks = matchLayers(left.layers, right.layers).map(
    (match) => new Track(match, [left.tap(match.left), right.tap(match.right)], tolerance),
  );
  const [watched, unwatched] = [new Difference({}), new Difference({})];
  const output = outputs.find(({ problem, sqnr }) => problem && sqnr !== null);
  const addOutput = (difference: Difference, [first, second]: Tensors[]): void => {
    if (output?.name_b) difference.add(asFloats(first[output.name]), asFloats(second[output.name_b]));
  };
  const { data } = sides[0];
  let samples = 0;
  await withSessions(sides, [left.model(), right.model()], async (sessions) => {
    for (let index = 0; index < data.batchCount && samples < MOST_SAMPLES; index++) {
      await pause("comparing layers", samples, Math.min(data.samples, MOST_SAMPLES));
      const batches = sides.map((side) => side.data.batch(index));
      const results: Tensors[] = [];
      for (const [at, session] of sessions.entries()) {
        const numeric = session.outputs.filter(({ type }) => type && type !== "string").map(({ name }) => name);
        results.push(await session.run(batches[at].feeds, numeric));
      }
      for (const track of tracks) track.add(results[0], results[1]);
      addOutput(watched, results);
      if (output) addOutput(unwatched, await deployed(index));
      samples += batches[0].size;
    }
  });
  const matched: LayerComparison[] = [];
  const paired = new Set<FoundLayer>();
  for (const track of tracks.toReversed()) {
    const result = track.result((matched[0] ?? outputs[0]).sqnr ?? -Infinity);
    if (!result) continue;
    matched.unshift(result);
    paired.add(track.match.left).add(track.match.right);
  }
  const [only_in_a, only_in_b] = [left, right].map(({ layers }) =>
    layers.filter((one) => !paired.has(one)).map(labelOf),
  );
  const kernels_differ = watched.sqnr > unwatched.sqnr + KERNEL_LOSS;
  const first_divergence = matched.find(({ within_tolerance }) => !within_tolerance)?.name ?? null;
  const suspect = kernels_differ ? null : suspectAmong(matched, outputs);
  return { samples, matched, only_in_a, only_in_b, first_divergence, suspect, kernels_differ };
}

/** Where a layer's result can be read. */
export interface Tap {
  /** The operator's own output. */
  raw: string;
  /** After the BatchNorm, bias and constant factors that follow it, which another model may have folded in. */
  settled: string;
  /** An operator that writes 8-bit codes does the work of any Relu or Clip after it: its values lie within these. */
  bounds?: [number, number];
}

/** For operators that write codes, the input that is their scale; the zero point is next. */
const OUTPUT_SCALES = new Map([
  ["QLinearConv", 6],
  ["QLinearMatMul", 6],
  ["QGemm", 7],
]);

/** A model whose layers' results can be made outputs. */
export class TappedModel {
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
    this.exposed.add(tap.raw).add(tap.settled);
    return tap;
  }

  /** With every tap so far as an output. */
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
    const lowest = (zero.type === "int8" ? -128 : 0) - codesOf(zero)[0];
    return { raw, settled: raw, bounds: [lowest * scale.data[0], (lowest + 255) * scale.data[0]] };
  }

  private tapFloats(node: Node): Tap {
    const { view } = this;
    let [raw] = node.outputs;
    // An integer product means something only once it is converted and scaled.
    for (const op of node.op.endsWith("Integer") ? ["Cast", "Mul"] : []) {
      const next = view.soleConsumer(raw);
      if (next?.op === op) [raw] = next.outputs;
    }
    let settled = raw;
    for (let next = view.soleConsumer(raw); next; next = view.soleConsumer(settled)) {
      const arithmetic = isOp(next, "Add", "Mul") || (isOp(next, "Sub", "Div") && next.inputs[0] === settled);
      if (!isOp(next, "BatchNormalization") && !(arithmetic && next.inputs.some((name) => view.stored(name)))) break;
      [settled] = next.outputs;
    }
    return { raw, settled };
  }
}
