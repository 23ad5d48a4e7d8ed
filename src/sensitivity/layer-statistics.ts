import { keptRows, maskIn, takeRows } from "../data/core/padding.js";
import { asFloats, Difference } from "../evaluation/difference.js";
import { matchOutputs, selectedOutputsOf } from "../evaluation/match-outputs.js";
import type { Node } from "../onnx/graph.js";
import { isFloat } from "../onnx/tensor.js";
import { parseParams } from "../quantization/config/scheme.js";
import { FORMATS } from "../quantization/formats/formats.js";
import { lowerModel } from "../quantization/lowering/lower.js";
import { coverageOf, type LayerPrecision } from "../quantization/planning/coverage.js";
import type { Plan } from "../quantization/planning/plan.js";
import { BinnedDistribution, type Range } from "../quantization/statistics/distribution.js";
import { type Histogram, histogramOf } from "../quantization/statistics/histogram.js";
import { withSession } from "../runtime/session.js";
import type { TrialContext } from "../trial/trial-context.js";
import type { Control } from "../util/control.js";
import type { JsonObject } from "../util/json.js";
import { layerOutputOf, layersOf, withExtraOutputs } from "./layer-graph.js";
import { roundedToNearest } from "./variants.js";

/** The range and histogram of a tensor's values, for charts. */
export interface ValueHistogram extends Range {
  /** The counts in bins of equal width from `min` to `max`. */
  histogram: number[];
  /** The range that the quantized tensor can represent, if it has a single scale. */
  quantized?: Range;
}

export interface LayerStatistics extends LayerPrecision {
  /** Compares the layer's output in the quantized and float models, so it includes the error of earlier layers. */
  output: { sqnr: number; cosine: number };
  weights: ValueHistogram | null;
  /** The layer's input, as observed on the calibration data. */
  input: ValueHistogram | null;
}

const BINS = 48;

function spreadOf(histogram: Histogram): ValueHistogram {
  const values = new BinnedDistribution(histogram);
  const { min, max, count } = values;
  const upTo = (edge: number): number =>
    edge === 0 ? 0 : edge === BINS ? count : Math.round(values.countUpTo(min + ((max - min) * edge) / BINS));
  return { min, max, histogram: Array.from({ length: BINS }, (_, bin) => upTo(bin + 1) - upTo(bin)) };
}

function inputOf(
  { network, placement, activations }: Plan,
  node: Node,
  histograms: ReadonlyMap<string, Histogram>,
): ValueHistogram | null {
  const [tensor] = network.activationsInto(node);
  const histogram = tensor === undefined ? undefined : histograms.get(network.observedAs(tensor));
  if (!histogram) return null;
  const rounding = placement.readers.has(node) ? activations.get(tensor) : undefined;
  if (!rounding || !FORMATS[rounding.dataType].calibrated) return spreadOf(histogram);
  const { scale, zeroPoint, min, max } = rounding.affine;
  return { ...spreadOf(histogram), quantized: { min: (min - zeroPoint) * scale, max: (max - zeroPoint) * scale } };
}

/** A worker task that summarises each layer's weights, input and output error. */
export async function layerStatistics(
  context: TrialContext,
  job: { params: JsonObject; batches: number },
  control: Control,
): Promise<LayerStatistics[]> {
  const params = parseParams(roundedToNearest(job.params));
  const plan = await context.quantizer.plan(params, control);
  const histograms = await context.quantizer.histograms(params, control);
  const { network } = plan;
  const nodes = layersOf(network);
  const results = nodes.map((node) => layerOutputOf(network, node));
  const differences = nodes.map(() => new Difference({}));
  const options = { runtime: context.studyInputs.runtime };
  const exposed = withExtraOutputs(network.model, results);
  await withSession(exposed, options, (float) =>
    withSession(withExtraOutputs(lowerModel(plan), results), options, async (quantized) => {
      const selected = selectedOutputsOf(exposed.graph, float.outputs);
      for (let index = 0; index < job.batches; index++) {
        control.check();
        const { feeds, rows: samples } = context.evaluation().batch(index);
        const [exact, actual] = [await float.run(feeds, results), await quantized.run(feeds, results)];
        const matched = matchOutputs(exact, actual, samples, selected);
        const mask = maskIn(feeds);
        for (const [at, name] of results.entries()) {
          const { dims } = matched[name].exact;
          if (String(dims) !== String(matched[name].actual.dims)) continue;
          const rows = mask && keptRows(dims, mask);
          const [left, right] = [matched[name].exact, matched[name].actual]
            .map(asFloats)
            .map((all) => (rows ? takeRows(all, dims.at(-1) as number, rows) : all));
          differences[at].add(left, right);
        }
      }
    }),
  );
  const precisions = new Map(coverageOf(plan).layers.map((layer) => [layer.name, layer]));
  return nodes.map((node, at) => {
    const weights = node.inputs
      .slice(0, 2)
      .map((name) => network.graph.initializers.get(name))
      .find(isFloat);
    return {
      ...(precisions.get(node.name) as LayerPrecision),
      output: { sqnr: differences[at].sqnr, cosine: Math.min(1, differences[at].cosine) },
      weights: weights ? spreadOf(histogramOf(weights.data)) : null,
      input: inputOf(plan, node, histograms),
    };
  });
}
