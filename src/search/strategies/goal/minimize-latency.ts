import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import type { LayerOutline, Outline } from "../../../sensitivity/outline.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import { counted } from "../../../util/words.js";
import { detailsOf, type Sensitivity, writeNote } from "../../results/notes.js";
import { noiseOf, workOf } from "../probing.js";
import type { Stage } from "../strategy.js";
import { FASTER } from "./acceptance.js";
import { bisection, type Candidate, thinned } from "./allocate.js";
import { type GoalContext, inTurn, outlineOf, probeLayers } from "./goal-context.js";

/** A part of the model that is quantized or left float as one: some layers, or every operator of a type. */
export interface Region {
  layers: string[];
  operators: string[];
}

/** A region must save this share of the time to count as a gain rather than as noise. */
const LEAST_GAIN = 0.015;
/** Trials kept back for timing the winner again. */
const CONFIRMATIONS = 2;

function groupBy<Item>(items: readonly Item[], keyOf: (item: Item) => unknown): Item[][] {
  const groups = new Map<unknown, Item[]>();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups.values()];
}

/**
 * What to try as float, likeliest first: the operators between layers, the first layer, each kind of layer, and each
 * pattern of block with all its repeats. Converting costs time by the value, so those that write most come first.
 */
export function regionsOf({ layers, operators }: Outline): Region[] {
  const free = layers.filter(({ ruled, activation }) => activation && !ruled);
  const blocks = groupBy(free, ({ block }) => block);
  const patterns = groupBy(blocks, (block) => block.map(({ kind }) => kind).join()).map((repeats) => repeats.flat());
  const written = (group: LayerOutline[]): number => group.reduce((sum, { results }) => sum + results, 0);
  const largestFirst = (groups: LayerOutline[][]): LayerOutline[][] => groups.sort((a, b) => written(b) - written(a));
  const groups = [free.slice(0, 1), ...largestFirst(groupBy(free, ({ kind }) => kind)), ...largestFirst(patterns)]
    .filter((group) => group.length > 0 && group.length < free.length)
    .map((group) => group.map(({ name }) => name));
  const distinct = [...new Map(groups.map((names) => [canonicalJson(names), names])).values()];
  return [
    ...(operators.length > 0 ? [{ layers: [], operators }] : []),
    ...distinct.map((names) => ({ layers: names, operators: [] })),
  ];
}

function excludedBy({ exclude }: JsonObject): string[] {
  return [exclude ?? []].flat() as string[];
}

function leavingFloat(base: JsonObject, regions: readonly Region[]): JsonObject {
  const exclude = [...new Set([...excludedBy(base), ...regions.flatMap(({ layers }) => layers)])];
  const types = regions.flatMap(({ operators }) => operators).map((op) => [op, { activation: null }]);
  const layer_type_config = { ...Object.fromEntries(types), ...(base.layer_type_config as JsonObject | null) };
  return { ...base, ...(exclude.length > 0 && { exclude }), ...(types.length > 0 && { layer_type_config }) };
}

const ratioOf = (trial: TrialRecord | undefined): number => (trial && detailsOf(trial).latency_ratio) ?? Infinity;

function trialOf({ trials }: GoalContext, params: JsonObject): TrialRecord | undefined {
  const wanted = canonicalJson(params);
  return trials().find((trial) => trial.state === "complete" && canonicalJson(trial.params) === wanted);
}

/** Leaves more and more layers float, first those that add the most noise for the time that they save. */
export function latencyCandidates(
  start: JsonObject,
  layers: readonly LayerOutline[],
  sensitivity: Sensitivity,
): Candidate[] {
  const noise = new Map(sensitivity.layers.map((layer) => [layer.name, noiseOf(layer)]));
  const free = layers.filter(({ name }) => noise.has(name) && !excludedBy(start).includes(name));
  const worthOf = (layer: LayerOutline): number => (noise.get(layer.name) as number) / workOf(layer);
  const order = free.toSorted((a, b) => worthOf(b) - worthOf(a));
  const total = order.reduce((sum, layer) => sum + workOf(layer), 0);
  let given = 0;
  return thinned(
    order.map((layer, count) => {
      const position = Math.sqrt(given / total);
      given += workOf(layer);
      const names = order.slice(0, count).map(({ name }) => name);
      return { position, params: () => leavingFloat(start, [{ layers: names, operators: [] }]) };
    }),
  );
}

async function measureSensitivity(goalContext: GoalContext, outline: Outline): Promise<Sensitivity> {
  const free = outline.layers.filter(({ ruled, activation, weight }) => !ruled && (activation || weight));
  const variants = free.map(({ name }) => ({ only: name }));
  const { readings, samples } = await probeLayers(goalContext, outline, goalContext.base, variants);
  const sensitivity = {
    method: `The outputs' SQNR with only that layer quantized, on ${samples} samples.`,
    layers: free.map(({ name }, at) => ({ name, sqnr: readings[at].sqnr ?? 0 })),
  };
  writeNote(goalContext.search.store, "sensitivity", sensitivity);
  return sensitivity;
}

/** Each region alone, and then those that gained together. Returns every configuration that it proposed. */
function* placementStages(goalContext: GoalContext, outline: Outline): Generator<Stage, JsonObject[]> {
  const { base, search, stage } = goalContext;
  const regions = regionsOf(outline);
  const singles = regions.map((region) => leavingFloat(base, [region]));
  if (regions.length > 0)
    search.reporter.note(`Timing ${counted(regions.length, "region")} left float, one at a time.`);
  const half = (left: number): number => Math.ceil((left - CONFIRMATIONS) / 2);
  yield { ...stage("regions", half, inTurn(singles)), expected: singles.length };

  const gains = regions
    .map((region, at) => ({ region, ratio: ratioOf(trialOf(goalContext, singles[at])) }))
    .filter(({ ratio }) => ratio < ratioOf(trialOf(goalContext, base)) * (1 - LEAST_GAIN))
    .sort((a, b) => a.ratio - b.ratio)
    .map(({ region }) => region);
  const counts = new Set([gains.length, 2, Math.ceil(gains.length / 2) + 1]);
  const combined = [...counts]
    .filter((count) => count > 1 && count <= gains.length)
    .map((count) => leavingFloat(base, gains.slice(0, count)));
  if (combined.length > 0) search.reporter.note(`Combining the ${gains.length} that saved time.`);
  yield { ...stage("combine", (left) => left >> 1, inTurn(combined)), expected: combined.length };
  return [base, ...singles, ...combined];
}

/** Finds where Q/DQ pays by timing, then buys back accuracy if it must, and times the winner again. */
export async function* latencyStages(goalContext: GoalContext): AsyncGenerator<Stage> {
  const { acceptance, search, stage, trials } = goalContext;
  const outline = await outlineOf(goalContext);
  const placed = (yield* placementStages(goalContext, outline)).flatMap((params) => trialOf(goalContext, params) ?? []);
  const [fastest] = placed.sort((a, b) => ratioOf(a) - ratioOf(b));
  const earlier = trials().filter((trial) => ["base", "regions", "combine"].includes(trial.stage));
  const asFast = earlier.filter((trial) => ratioOf(trial) * (1 - LEAST_GAIN) <= ratioOf(fastest));
  if (ratioOf(fastest) < FASTER && !asFast.some((trial) => acceptance.accepts(trial, earlier))) {
    search.reporter.note(`The fastest, trial ${fastest.number}, is not accurate enough. Leaving more layers float.`);
    const sensitivity = await goalContext.once("sensitivity", () => measureSensitivity(goalContext, outline));
    const candidates = latencyCandidates(fastest.params, outline.layers, sensitivity);
    const climb = bisection(candidates, (trial, others) => acceptance.accepts(trial, others));
    const share = (left: number): number => left - Math.min(CONFIRMATIONS, left >> 2);
    yield stage("precision", share, (history) => climb([...earlier, ...history]));
  }

  const retime: Stage["propose"] = (history) => {
    if (history.some(({ state }) => state !== "complete")) return undefined;
    const leader = acceptance.leader(trials());
    return leader && leader.stage !== "confirm" ? { params: leader.params } : undefined;
  };
  if (retime([])) search.reporter.note("Timing the winner again, as the best of many timings is partly luck.");
  yield stage("confirm", (left) => Math.min(left, 2 * CONFIRMATIONS), retime);
}
