import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import type { LayerOutline, Outline } from "../../../sensitivity/outline.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import { counted } from "../../../util/words.js";
import { type Sensitivity, writeNote } from "../../results/notes.js";
import { noiseOf, workOf } from "../probing.js";
import type { Stage } from "../strategy.js";
import { FASTER_RATIO, latencyOf } from "./acceptance.js";
import { bisection, type Candidate, thinned } from "./bisection.js";
import { type GoalContext, outlineOf, probeLayers, proposeInOrder } from "./goal-context.js";

/** A part of the model that is quantized or left float as a unit: some layers, or all operators of some types. */
interface Region {
  layers: string[];
  operators: string[];
}

/** Leaving a region float must save this fraction of the time to count as a gain rather than as timing noise. */
const MIN_GAIN = 0.015;
/** The number of trials reserved for timing the winner again. */
const CONFIRMATIONS = 2;

/** Finds the fastest Q/DQ placement, leaves more layers float if it misses the bound, and times the winner again. */
export async function* latencyStages(context: GoalContext): AsyncGenerator<Stage> {
  const { acceptance, search, stage, trials } = context;
  const outline = await outlineOf(context);
  const placed = (yield* placementStages(context, outline)).flatMap((params) => trialOf(context, params) ?? []);
  const [fastest] = placed.sort((a, b) => latencyOf(a) - latencyOf(b));
  const earlier = trials().filter((trial) => ["base", "regions", "combine"].includes(trial.stage));
  const asFast = earlier.filter((trial) => latencyOf(trial) * (1 - MIN_GAIN) <= latencyOf(fastest));
  if (latencyOf(fastest) < FASTER_RATIO && !asFast.some((trial) => acceptance.accepts(trial, earlier))) {
    search.reporter.note(`The fastest, trial ${fastest.number}, is not accurate enough. Leaving more layers float.`);
    const sensitivity = await context.once("sensitivity", () => measureSensitivity(context, outline));
    const candidates = latencyCandidates(fastest.params, outline.layers, sensitivity);
    const bisect = bisection(candidates, (trial, others) => acceptance.accepts(trial, others));
    const share = (left: number): number => left - Math.min(CONFIRMATIONS, left >> 2);
    yield stage("precision", share, (history) => bisect([...earlier, ...history]));
  }

  const retime: Stage["propose"] = (history) => {
    if (history.some(({ state }) => state !== "complete")) return undefined;
    const leader = acceptance.leader(trials());
    return leader && leader.stage !== "confirm" ? { params: leader.params } : undefined;
  };
  if (retime([])) search.reporter.note("Timing the winner again, as the best of many timings is partly luck.");
  yield stage("confirm", (left) => Math.min(left, 2 * CONFIRMATIONS), retime);
}

/** Times each region left float, and then combinations of those that saved time. Returns all the configurations. */
function* placementStages(context: GoalContext, outline: Outline): Generator<Stage, JsonObject[]> {
  const { base, search, stage } = context;
  const regions = regionsOf(outline);
  const singles = regions.map((region) => leavingFloat(base, [region]));
  if (regions.length > 0)
    search.reporter.note(`Timing ${counted(regions.length, "region")} left float, one at a time.`);
  const half = (left: number): number => Math.ceil((left - CONFIRMATIONS) / 2);
  yield { ...stage("regions", half, proposeInOrder(singles)), expected: singles.length };

  const gains = regions
    .map((region, at) => ({ region, ratio: latencyOf(trialOf(context, singles[at])) }))
    .filter(({ ratio }) => ratio < latencyOf(trialOf(context, base)) * (1 - MIN_GAIN))
    .sort((a, b) => a.ratio - b.ratio)
    .map(({ region }) => region);
  const counts = new Set([gains.length, 2, Math.ceil(gains.length / 2) + 1]);
  const combined = [...counts]
    .filter((count) => count > 1 && count <= gains.length)
    .map((count) => leavingFloat(base, gains.slice(0, count)));
  if (combined.length > 0) search.reporter.note(`Combining the ${gains.length} that saved time.`);
  yield { ...stage("combine", (left) => left >> 1, proposeInOrder(combined)), expected: combined.length };
  return [base, ...singles, ...combined];
}

/**
 * Lists the regions to try as float, most promising first: the operators between layers, the first layer, each kind of
 * layer, and each repeated block. Q/DQ costs time for each value, so groups with larger outputs come first.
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
  const noisePerWork = (layer: LayerOutline): number => (noise.get(layer.name) as number) / workOf(layer);
  const order = free.toSorted((a, b) => noisePerWork(b) - noisePerWork(a));
  const total = order.reduce((sum, layer) => sum + workOf(layer), 0);
  let floatWork = 0;
  return thinned(
    order.map((layer, count) => {
      const position = Math.sqrt(floatWork / total);
      floatWork += workOf(layer);
      const names = order.slice(0, count).map(({ name }) => name);
      return { position, params: () => leavingFloat(start, [{ layers: names, operators: [] }]) };
    }),
  );
}

async function measureSensitivity(context: GoalContext, outline: Outline): Promise<Sensitivity> {
  const free = outline.layers.filter(({ ruled, activation, weight }) => !ruled && (activation || weight));
  const variants = free.map(({ name }) => ({ only: name }));
  const { readings, samples } = await probeLayers(context, outline, context.base, variants);
  const sensitivity = {
    method: `The outputs' SQNR with only that layer quantized, on ${samples} samples.`,
    layers: free.map(({ name }, at) => ({ name, sqnr: readings[at].sqnr ?? 0 })),
  };
  writeNote(context.search.store, "sensitivity", sensitivity);
  return sensitivity;
}

function groupBy<Item>(items: readonly Item[], keyOf: (item: Item) => unknown): Item[][] {
  const groups = new Map<unknown, Item[]>();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups.values()];
}
