// The size goal: mixed-precision quantization that gives more bits to the layers that are most sensitive.

import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import { layerScheme, parseParams } from "../../../quantization/config/scheme.js";
import { FORMATS } from "../../../quantization/formats/formats.js";
import { optionsFor, ruleFor } from "../../../sensitivity/layer-options.js";
import { FLOAT, type Variant } from "../../../sensitivity/variants.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import { decibels } from "../../../util/math.js";
import { detailsOf, writeNote } from "../../results/notes.js";
import { allocations, type Choice } from "../allocate.js";
import { noiseOf } from "../probing.js";
import type { Stage } from "../strategy.js";
import { bisection, type Candidate, thinned } from "./bisection.js";
import { type GoalContext, outlineOf, probeLayers } from "./goal-context.js";

/** A way to quantize one layer, as a rule of `specific_layer_config`. */
interface Precision {
  rule: JsonObject;
  /** The fraction of the base scheme's activation noise that remains at this precision. */
  activationNoise: number;
}

/** A layer's size and expected noise at each precision. */
interface LayerCosts {
  name: string;
  choices: Choice[];
}

/** Gives each layer the precision that its sensitivity is worth, and finds the smallest budget that is good enough. */
export async function* sizeStages(context: GoalContext): AsyncGenerator<Stage> {
  const { search, acceptance, once } = context;
  const precisions = search.config.spaceGiven ? precisionsLike(context.base) : WEIGHT_ONLY;
  const layers = await once("prices", () => estimateLayerCosts(context, precisions));
  const base = { algorithms: "gptq", compact: true, ...context.base };
  const earlier = context.trials().filter(({ stage }) => stage === "base");
  const candidates = sizeCandidates(base, layers, precisions, bytesToBeat(context, earlier, layers));
  const bisect = bisection(candidates, (trial, others) => acceptance.accepts(trial, others));
  const propose: Stage["propose"] = (history) => bisect([...earlier, ...history]);
  yield context.stage("precision", (left) => left, propose);
}

/** Returns a rule for integer weights. It sets every parameter, because a rule inherits those that it omits. */
export function integerWeights(weight: string, quant_granularity: string, more: JsonObject = {}): JsonObject {
  const calibration_method = weight.includes("4") ? "MinMSE" : "MinMax";
  return { weight, weight_params: { quant_granularity, calibration_method, ...more } };
}

/** Weight-only models need no integer kernel, so any format will do. Sensitivity is measured with the first. */
const WEIGHT_ONLY: Precision[] = [
  integerWeights("Int4Spec", "Channel"),
  integerWeights("Int4Spec", "Tensor"),
  integerWeights("UInt4Spec", "Channel"),
  integerWeights("Int4Spec", "Group", { group_size: 64 }),
  integerWeights("UInt4Spec", "Group", { group_size: 32 }),
  // The float kernel unpacks these as the model loads, which keeps it as fast as the float model.
  ...[3, 5, 6].map((bits) => ({
    kernel: "float",
    ...integerWeights("Int8Spec", "Channel", { bits, calibration_method: "MinMSE", scale_type: "Float16" }),
  })),
  integerWeights("Int8Spec", "Tensor"),
  integerWeights("Int8Spec", "Channel"),
  { weight: "Float16Spec" },
  { weight: null },
].map((rule) => ({ rule, activationNoise: 0 }));

/** Returns the user's scheme, and then that scheme at other bit widths with the same sign, granularity and scales. */
function precisionsLike(base: JsonObject): Precision[] {
  const { kernel, activation, weight } = layerScheme(parseParams(base));
  if (kernel !== "qdq") {
    const rules = optionsFor([kernel])
      .map(ruleFor)
      .map(({ smooth_alpha: _inherited, ...rule }) => rule as JsonObject);
    return [...[{}, ...rules].map((rule) => ({ rule, activationNoise: 1 })), { rule: FLOAT, activationNoise: 0 }];
  }
  const resized = (side: "activation" | "weight", bits: number): JsonObject => {
    const scheme = side === "weight" ? weight : activation;
    if (!scheme || FORMATS[scheme.dataType].bits === bits) return {};
    if (!FORMATS[scheme.dataType].integer && bits === 16) return { [side]: "Float16Spec" };
    const params = {
      scale_type: scheme.powerOfTwo ? "PowerOf2" : "Float32",
      calibration_method: bits === 4 ? "MinMSE" : bits === 16 ? "MinMax" : scheme.method,
      ...(side === "weight" && {
        reduce_range: bits === 8 && activation && !scheme.dataType.startsWith("U") ? "pairs" : false,
      }),
    };
    return { [side]: `${scheme.dataType.startsWith("U") ? "U" : ""}Int${bits}Spec`, [`${side}_params`]: params };
  };
  const widened = activation && FORMATS[activation.dataType].bits < 16 ? resized("activation", 16) : undefined;
  const others = [4, 8, 16].map((bits) => resized("weight", bits)).filter((rule) => "weight" in rule);
  return [
    { rule: {}, activationNoise: 1 },
    ...others.map((rule) => ({ rule, activationNoise: 1 })),
    // Eight more bits leave 2⁻¹⁶ of the noise.
    ...(widened ? [{ rule: { ...resized("weight", 16), ...widened }, activationNoise: 2 ** -16 }] : []),
    { rule: FLOAT, activationNoise: 0 },
  ];
}

/** Adds these per-layer rules to a scheme. */
function withRules(base: JsonObject, rules: [string, JsonObject][]): JsonObject {
  const changes = rules.filter(([, rule]) => Object.keys(rule).length > 0);
  const all = { ...(base.specific_layer_config as JsonObject | null), ...Object.fromEntries(changes) };
  return changes.length > 0 ? { ...base, specific_layer_config: all } : base;
}

/**
 * Estimates each layer's size and noise at every precision. Only the first precision is run. At the others, the noise
 * is assumed to be proportional to the rounding error of the weights, which needs no inference.
 */
async function estimateLayerCosts(context: GoalContext, precisions: readonly Precision[]): Promise<LayerCosts[]> {
  const { pool, studyInputs, signal, store } = context.search;
  const outline = await outlineOf(context);
  const layers = outline.layers.filter(({ ruled, weight, activation }) => !ruled && (weight || activation));
  const names = layers.map(({ name }) => name);
  const paramsAt = ({ rule }: Precision): JsonObject => {
    const rules = names.map((name): [string, JsonObject] => [name, rule]);
    return withRules(context.base, rules);
  };
  const weightCosts = await Promise.all(
    precisions.map((precision) =>
      pool.run(studyInputs, "weightCosts", { params: paramsAt(precision), layers: names }, { signal }),
    ),
  );
  const variants = layers.flatMap((layer) =>
    (["weight", "activation"] as const)
      .filter((side) => layer[side])
      .map((side): Variant => ({ only: layer.name, side })),
  );
  const { readings, samples } = await probeLayers(context, outline, paramsAt(precisions[0]), variants);
  const measured = (name: string, wanted: Variant["side"]): number => {
    const reading = readings[variants.findIndex(({ only, side }) => only === name && side === wanted)];
    return reading ? noiseOf(reading) : 0;
  };
  const costs = names.map((name, at) => {
    const rounding = weightCosts.map((each) => (each[at].sqnr === null ? 0 : noiseOf(each[at])));
    const [gain, activation] = [measured(name, "weight") / (rounding[0] || 1), measured(name, "activation")];
    const choices = precisions.map(({ activationNoise }, pick) => ({
      bytes: weightCosts[pick][at].bytes,
      noise: gain * rounding[pick] + activation * activationNoise,
    }));
    return { name, choices };
  });
  const scheme = precisions === WEIGHT_ONLY ? "only that layer's weights at 4 bits" : "only that layer quantized";
  writeNote(store, "sensitivity", {
    method: `The outputs' SQNR with ${scheme}, on ${samples} samples.`,
    layers: costs.map(({ name, choices }) => ({ name, sqnr: decibels(1, choices[0].noise) })),
  });
  return costs;
}

function hasIntegerWeights(base: JsonObject, { rule }: Precision): boolean {
  const { weight } = layerScheme(parseParams({ ...base, ...rule }));
  return weight !== undefined && FORMATS[weight.dataType].integer;
}

/** Lists models from the smallest up, stopping before the float model or when the layers take `ceiling` bytes. */
function sizeCandidates(
  base: JsonObject,
  layers: readonly LayerCosts[],
  precisions: readonly Precision[],
  ceiling: number,
): Candidate[] {
  const steps = allocations(layers.map(({ choices }) => choices));
  const integer = precisions.map((precision) => hasIntegerWeights(base, precision));
  const paramsFor = (picks: number[]): JsonObject => {
    const tunable = picks.some((pick) => integer[pick]) ? base : { ...base, algorithms: null };
    const rules = picks.map((pick, at): [string, JsonObject] => [layers[at].name, precisions[pick].rule]);
    if (precisions !== WEIGHT_ONLY) return withRules(tunable, rules);
    // The commonest precision becomes the default, which keeps the recipe short.
    const uses = precisions.map((_, pick) => picks.filter((each) => each === pick).length);
    const usual = precisions[uses.indexOf(Math.max(...uses))].rule;
    // The other rules would inherit a narrower width or scale, so a precision that has one is never the default.
    if (Object.hasOwn(Object(usual.weight_params), "bits")) return withRules(tunable, rules);
    const exceptions = rules.filter(([, rule]) => rule !== usual);
    return withRules({ ...tunable, ...usual }, exceptions);
  };
  const [least, most] = [steps[0].bytes, steps[steps.length - 1].bytes];
  // Positions follow the compression ratio, so that bisection spends its trials among the small models.
  const positionOf = (bytes: number): number => (1 - least / bytes) / (1 - least / most);
  const smaller = steps.slice(0, -1).filter(({ bytes }) => bytes < ceiling);
  return thinned(smaller.map(({ picks, bytes }) => ({ position: positionOf(bytes), params: () => paramsFor(picks) })));
}

/** Returns the size that the layers must stay under to beat the best model. The base trial gives the rest's size. */
function bytesToBeat({ base, acceptance }: GoalContext, earlier: TrialRecord[], layers: readonly LayerCosts[]): number {
  const sizeOf = (trial: TrialRecord | undefined): number | undefined => trial && detailsOf(trial).size_bytes;
  const best = sizeOf(acceptance.leader(earlier));
  const whole = sizeOf(earlier.find(({ params }) => canonicalJson(params) === canonicalJson(base)));
  if (!best || !whole || base.compact !== true) return Infinity;
  return best - whole + layers.reduce((sum, { choices }) => sum + choices[0].bytes, 0);
}
