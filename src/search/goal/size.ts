import { decibels } from "../../common/decibels.js";
import { canonicalJson, type JsonObject } from "../../common/json.js";
import { FORMATS } from "../../quantize/formats/formats.js";
import { layerScheme, parseParams } from "../../quantize/scheme/scheme.js";
import type { TrialRecord } from "../../store/store.js";
import { noiseOf } from "../analyze/probing.js";
import type { Variant } from "../analyze/rules.js";
import { detailsOf, writeNote } from "../results/notes.js";
import type { Stage } from "../stages/stage.js";
import { allocations, type Choice } from "./allocate.js";
import { type Campaign, outlineOf, probeLayers } from "./campaign.js";
import { bisection, type Rung, thinned } from "./ladder.js";
import { type Precision, precisionsLike, WEIGHT_ONLY } from "./precisions.js";

/** A layer, with a choice for each precision. */
interface Priced {
  name: string;
  choices: Choice[];
}

/** The base with a rule for each of these layers. */
function withRules(base: JsonObject, rules: [string, JsonObject][]): JsonObject {
  const changes = rules.filter(([, rule]) => Object.keys(rule).length > 0);
  const all = { ...(base.specific_layer_config as JsonObject | null), ...Object.fromEntries(changes) };
  return changes.length > 0 ? { ...base, specific_layer_config: all } : base;
}

/**
 * Each layer is run quantized at one precision. At the others, its noise is taken to grow and shrink with the
 * rounding error of its weights, which costs no inference.
 */
async function priceLayers(campaign: Campaign, precisions: readonly Precision[]): Promise<Priced[]> {
  const { pool, materials, signal, store } = campaign.search;
  const outline = await outlineOf(campaign);
  const layers = outline.layers.filter(({ ruled, weight, activation }) => !ruled && (weight || activation));
  const names = layers.map(({ name }) => name);
  const paramsAt = ({ rule }: Precision): JsonObject =>
    withRules(
      campaign.base,
      names.map((name) => [name, rule]),
    );
  const weighed = await Promise.all(
    precisions.map((precision) =>
      pool.run(materials, "weigh", { params: paramsAt(precision), layers: names }, { signal }),
    ),
  );
  const variants = layers.flatMap((layer) =>
    (["weight", "activation"] as const)
      .filter((side) => layer[side])
      .map((side): Variant => ({ only: layer.name, side })),
  );
  const { readings, samples } = await probeLayers(campaign, outline, paramsAt(precisions[0]), variants);
  const measured = (name: string, wanted: Variant["side"]): number => {
    const reading = readings[variants.findIndex(({ only, side }) => only === name && side === wanted)];
    return reading ? noiseOf(reading) : 0;
  };
  const priced = names.map((name, at) => {
    const rounding = weighed.map((each) => (each[at].sqnr === null ? 0 : noiseOf(each[at])));
    const [gain, activation] = [measured(name, "weight") / (rounding[0] || 1), measured(name, "activation")];
    const choices = precisions.map(({ activationNoise }, pick) => ({
      bytes: weighed[pick][at].bytes,
      noise: gain * rounding[pick] + activation * activationNoise,
    }));
    return { name, choices };
  });
  const scheme = precisions === WEIGHT_ONLY ? "only that layer's weights at 4 bits" : "only that layer quantized";
  writeNote(store, "sensitivity", {
    method: `The outputs' SQNR with ${scheme}, on ${samples} samples.`,
    layers: priced.map(({ name, choices }) => ({ name, sqnr: decibels(1, choices[0].noise) })),
  });
  return priced;
}

function hasIntegerWeights(base: JsonObject, { rule }: Precision): boolean {
  const { weight } = layerScheme(parseParams({ ...base, ...rule }));
  return weight !== undefined && FORMATS[weight.dataType].integer;
}

/** From the smallest model up to one whose layers take `ceiling` bytes, or to the last before the float model. */
function sizeLadder(
  base: JsonObject,
  layers: readonly Priced[],
  precisions: readonly Precision[],
  ceiling: number,
): Rung[] {
  const steps = allocations(layers.map(({ choices }) => choices));
  const integer = precisions.map((precision) => hasIntegerWeights(base, precision));
  const paramsFor = (picks: number[]): JsonObject => {
    const tunable = picks.some((pick) => integer[pick]) ? base : { ...base, algorithms: null };
    const rules = picks.map((pick, at): [string, JsonObject] => [layers[at].name, precisions[pick].rule]);
    if (precisions !== WEIGHT_ONLY) return withRules(tunable, rules);
    // The commonest precision becomes the default, which keeps the recipe short.
    const uses = precisions.map((_, pick) => picks.filter((each) => each === pick).length);
    const usual = precisions[uses.indexOf(Math.max(...uses))].rule;
    return withRules(
      { ...tunable, ...usual },
      rules.filter(([, rule]) => rule !== usual),
    );
  };
  const [least, most] = [steps[0].bytes, steps[steps.length - 1].bytes];
  // Spaced by how many times smaller they are, so that bisection spends its trials among the small models.
  const positionOf = (bytes: number): number => (1 - least / bytes) / (1 - least / most);
  return thinned(
    steps
      .slice(0, -1)
      .filter(({ bytes }) => bytes < ceiling)
      .map(({ picks, bytes }) => ({ position: positionOf(bytes), params: () => paramsFor(picks) })),
  );
}

/** What the layers must take for a model to be smaller than the best so far. The base trial shows what the rest takes. */
function bytesToBeat({ base, judge }: Campaign, earlier: TrialRecord[], layers: readonly Priced[]): number {
  const sizeOf = (trial: TrialRecord | undefined): number | undefined => trial && detailsOf(trial).size_bytes;
  const best = sizeOf(judge.leader(earlier));
  const whole = sizeOf(earlier.find(({ params }) => canonicalJson(params) === canonicalJson(base)));
  if (!best || !whole || base.compact !== true) return Infinity;
  return best - whole + layers.reduce((sum, { choices }) => sum + choices[0].bytes, 0);
}

/** Gives each layer the precision that its sensitivity is worth, and finds the smallest budget that is good enough. */
export async function* sizeStages(campaign: Campaign): AsyncGenerator<Stage> {
  const { search, judge, once } = campaign;
  const precisions = search.config.spaceGiven ? precisionsLike(campaign.base) : WEIGHT_ONLY;
  const layers = await once("prices", () => priceLayers(campaign, precisions));
  const base = { algorithms: "gptq", compact: true, ...campaign.base };
  const earlier = campaign.trials().filter(({ stage }) => stage === "base");
  const rungs = sizeLadder(base, layers, precisions, bytesToBeat(campaign, earlier, layers));
  const climb = bisection(rungs, (trial, others) => judge.accepts(trial, others));
  yield campaign.stage(
    "precision",
    (left) => left,
    (history) => climb([...earlier, ...history]),
  );
}
