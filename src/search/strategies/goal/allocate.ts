// Mixed-precision bit allocation (Shoham and Gersho 1988), and a bisection for the cheapest model that is accepted.

import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import type { Proposal } from "../strategy.js";

/** One way to store a layer: its size, and the noise that it is expected to add to the outputs. */
export interface LayerOption {
  bytes: number;
  noise: number;
}

/** Returns the indices of the choices on the lower convex hull of noise against bytes, smallest first. */
function hullOf(choices: readonly LayerOption[]): number[] {
  const order = [...choices.keys()].sort(
    (a, b) => choices[a].bytes - choices[b].bytes || choices[a].noise - choices[b].noise,
  );
  const hull: number[] = [];
  for (const index of order) {
    const last = (back: number): LayerOption => choices[hull[hull.length - back]];
    if (hull.length > 0 && choices[index].noise >= last(1).noise) continue;
    while (hull.length > 1 && noiseRemovedPerByte(last(2), last(1)) <= noiseRemovedPerByte(last(1), choices[index]))
      hull.pop();
    hull.push(index);
  }
  return hull;
}

/** The noise removed per byte. */
function noiseRemovedPerByte(from: LayerOption, to: LayerOption): number {
  return (from.noise - to.noise) / (to.bytes - from.bytes);
}

/**
 * Returns a choice for each layer at every size, smallest first. Each step makes the upgrade that removes the most
 * noise per byte. If the layers' noise is additive, no other assignment of the same size has less.
 */
export function allocations(layers: readonly (readonly LayerOption[])[]): { picks: number[]; bytes: number }[] {
  const hulls = layers.map(hullOf);
  const upgrades = hulls
    .flatMap((hull, layer) =>
      hull
        .slice(1)
        .map((to, at) => ({ layer, to, slope: noiseRemovedPerByte(layers[layer][hull[at]], layers[layer][to]) })),
    )
    .sort((a, b) => b.slope - a.slope);
  const steps = [hulls.map(([smallest]) => smallest)];
  for (const { layer, to } of upgrades) steps.push(steps[steps.length - 1].with(layer, to));
  return steps.map((picks) => ({
    picks,
    bytes: picks.reduce((sum, pick, layer) => sum + layers[layer][pick].bytes, 0),
  }));
}

/** One of a sequence of models, each costlier and less noisy than the one before. */
export interface Candidate {
  /** The relative cost, rising from 0 to 1 along the sequence. Bisection halves this rather than the index. */
  position: number;
  params(): JsonObject;
}

/** Candidates whose positions are closer than this have practically the same cost. */
const RESOLUTION = 0.008;

/** Bisects for the cheapest accepted candidate. Running trials also split the interval, so several can run at once. */
export function bisection(
  candidates: readonly Candidate[],
  accepts: (trial: TrialRecord, others: readonly TrialRecord[]) => boolean,
): (history: readonly TrialRecord[]) => Proposal | undefined {
  let indexOf: Map<string, number> | undefined;
  // The index after the last candidate stands for a model that is already known to be good enough.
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
    const cuts = [low, ...below.map(({ index }) => index).filter((index) => index > low), high].sort((a, b) => a - b);
    // Try the cheapest candidate first, because if it is accepted there is nothing to search.
    if (cuts[0] < 0 && cuts[1] > 0) return propose(0);
    const [widest] = cuts
      .slice(1)
      .map((to, at) => ({ from: cuts[at], to, width: positionOf(to) - positionOf(cuts[at]) }))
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

/** Drops the candidates within RESOLUTION ÷ 2 of the previous one, but always keeps the first and the last. */
export function thinned(candidates: readonly Candidate[]): Candidate[] {
  const kept: Candidate[] = [];
  for (const [at, candidate] of candidates.entries()) {
    const previous = kept.at(-1)?.position ?? -1;
    if (candidate.position - previous >= RESOLUTION / 2 || at === candidates.length - 1) kept.push(candidate);
  }
  return kept;
}
