import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import type { Proposal } from "../strategy.js";

/** One way to store a layer: what it takes, and the noise that it is expected to add to the outputs. */
export interface LayerOption {
  bytes: number;
  noise: number;
}

/** The lower convex hull of a layer's choices, from the smallest up: the only ones worth their bytes. */
function hullOf(choices: readonly LayerOption[]): number[] {
  const order = [...choices.keys()].sort(
    (a, b) => choices[a].bytes - choices[b].bytes || choices[a].noise - choices[b].noise,
  );
  const hull: number[] = [];
  for (const index of order) {
    const last = (back: number): LayerOption => choices[hull[hull.length - back]];
    if (hull.length > 0 && choices[index].noise >= last(1).noise) continue;
    while (hull.length > 1 && worthOf(last(2), last(1)) <= worthOf(last(1), choices[index])) hull.pop();
    hull.push(index);
  }
  return hull;
}

/** The noise removed per byte. */
function worthOf(from: LayerOption, to: LayerOption): number {
  return (from.noise - to.noise) / (to.bytes - from.bytes);
}

/**
 * A choice for each layer, at every budget from the least up. Each step makes the upgrade that removes the most noise
 * per byte, so where noises add up, no assignment of the same size has less (Shoham and Gersho 1988).
 */
export function allocations(layers: readonly (readonly LayerOption[])[]): { picks: number[]; bytes: number }[] {
  const hulls = layers.map(hullOf);
  const upgrades = hulls
    .flatMap((hull, layer) =>
      hull.slice(1).map((to, at) => ({ layer, to, worth: worthOf(layers[layer][hull[at]], layers[layer][to]) })),
    )
    .sort((a, b) => b.worth - a.worth);
  const steps = [hulls.map(([smallest]) => smallest)];
  for (const { layer, to } of upgrades) steps.push(steps[steps.length - 1].with(layer, to));
  return steps.map((picks) => ({
    picks,
    bytes: picks.reduce((sum, pick, layer) => sum + layers[layer][pick].bytes, 0),
  }));
}

/** One of a row of models, each costlier and less noisy than the one before. */
export interface Candidate {
  /** Rises along the ladder, from 0 to 1. Bisection halves this, rather than the number of rungs. */
  position: number;
  params(): JsonObject;
}

/** Rungs closer than this cost the same for any purpose. */
const RESOLUTION = 0.008;

/**
 * Bisects for the lowest rung that is accepted. Trials that are still running split the interval too, so that several
 * can run at once.
 */
export function bisection(
  candidates: readonly Candidate[],
  accepts: (trial: TrialRecord, others: readonly TrialRecord[]) => boolean,
): (history: readonly TrialRecord[]) => Proposal | undefined {
  let indexOf: Map<string, number> | undefined;
  // Past the last rung lies one more, which stands for whatever is known to be good enough.
  const [before, last] = [-2, -1].map((back) => candidates.at(back)?.position ?? 0);
  const positionOf = (index: number): number => candidates[index]?.position ?? 2 * last - before;
  return (history) => {
    indexOf ??= new Map(candidates.map((candidate, index) => [canonicalJson(candidate.params()), index]));
    const tried = history.flatMap((trial) => {
      const index = indexOf?.get(canonicalJson(trial.params));
      return index === undefined ? [] : [{ index, trial }];
    });
    const propose = (index: number): Proposal => ({ params: candidates[index].params() });
    const passed = tried.filter(({ trial }) => accepts(trial, history));
    const high = Math.min(candidates.length, ...passed.map(({ index }) => index));
    const below = tried.filter(({ index }) => index < high);
    const low = Math.max(-1, ...below.filter(({ trial }) => trial.state !== "running").map(({ index }) => index));
    const marks = [low, ...below.map(({ index }) => index).filter((index) => index > low), high].sort((a, b) => a - b);
    // The cheapest rung may well do, and then there is nothing to search.
    if (marks[0] < 0 && marks[1] > 0) return propose(0);
    const [widest] = marks
      .slice(1)
      .map((to, at) => ({ from: marks[at], to, width: positionOf(to) - positionOf(marks[at]) }))
      .filter(({ from, to, width }) => to - from > 1 && (width > RESOLUTION || to === candidates.length))
      .sort((a, b) => b.width - a.width);
    if (!widest) return undefined;
    const middle = positionOf(widest.from) + widest.width / 2;
    let nearest = widest.from + 1;
    for (let index = nearest; index < widest.to; index++) {
      if (Math.abs(positionOf(index) - middle) < Math.abs(positionOf(nearest) - middle)) nearest = index;
    }
    return propose(nearest);
  };
}

/** At most about 1 ÷ RESOLUTION of the rungs, with the first and the last among them. */
export function thinned(candidates: readonly Candidate[]): Candidate[] {
  const kept: Candidate[] = [];
  for (const [at, candidate] of candidates.entries()) {
    const previous = kept.at(-1)?.position ?? -1;
    if (candidate.position - previous >= RESOLUTION / 2 || at === candidates.length - 1) kept.push(candidate);
  }
  return kept;
}
