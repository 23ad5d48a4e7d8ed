import { canonicalJson, type JsonObject } from "../../common/json.js";
import type { TrialRecord } from "../../store/store.js";
import type { Proposal } from "../stages/stage.js";

/** One of a row of models, each costlier and less noisy than the one before. */
export interface Rung {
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
  rungs: readonly Rung[],
  accepts: (trial: TrialRecord, others: readonly TrialRecord[]) => boolean,
): (history: readonly TrialRecord[]) => Proposal | undefined {
  let indexOf: Map<string, number> | undefined;
  // Past the last rung lies one more, which stands for whatever is known to be good enough.
  const [before, last] = [-2, -1].map((back) => rungs.at(back)?.position ?? 0);
  const positionOf = (index: number): number => rungs[index]?.position ?? 2 * last - before;
  return (history) => {
    indexOf ??= new Map(rungs.map((rung, index) => [canonicalJson(rung.params()), index]));
    const tried = history.flatMap((trial) => {
      const index = indexOf?.get(canonicalJson(trial.params));
      return index === undefined ? [] : [{ index, trial }];
    });
    const propose = (index: number): Proposal => ({ params: rungs[index].params() });
    const passed = tried.filter(({ trial }) => accepts(trial, history));
    const high = Math.min(rungs.length, ...passed.map(({ index }) => index));
    const below = tried.filter(({ index }) => index < high);
    const low = Math.max(-1, ...below.filter(({ trial }) => trial.state !== "running").map(({ index }) => index));
    const marks = [low, ...below.map(({ index }) => index).filter((index) => index > low), high].sort((a, b) => a - b);
    // The cheapest rung may well do, and then there is nothing to search.
    if (marks[0] < 0 && marks[1] > 0) return propose(0);
    const [widest] = marks
      .slice(1)
      .map((to, at) => ({ from: marks[at], to, width: positionOf(to) - positionOf(marks[at]) }))
      .filter(({ from, to, width }) => to - from > 1 && (width > RESOLUTION || to === rungs.length))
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
export function thinned(rungs: readonly Rung[]): Rung[] {
  const kept: Rung[] = [];
  for (const [at, rung] of rungs.entries()) {
    const previous = kept.at(-1)?.position ?? -1;
    if (rung.position - previous >= RESOLUTION / 2 || at === rungs.length - 1) kept.push(rung);
  }
  return kept;
}
