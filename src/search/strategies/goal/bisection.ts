// A bisection for the cheapest model that is accepted.

import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import type { Proposal } from "../strategy.js";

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
