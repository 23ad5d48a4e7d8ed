// Allocates within a budget, builds and times the result, and corrects the predictions until the real model fits.

import type { Limits, TimedChoice } from "../allocate.js";
import { allocateWithin, totalsOf } from "../allocate.js";
import type { Budget, Cost } from "./limits.js";
import { excessOver, sparingLimits } from "./limits.js";
import { layersToSpare } from "./spared-layers.js";

/**
 * Even within the budget, 1% more bytes or time must remove 0.05% of the noise. Unless the user set the limit on
 * latency, time is dearer: that 1% must remove 0.4%.
 */
const WORTH = { bytes: 20, ms: 20, unaskedMs: 2.5 };
/** The allocation aims at this share of each limit, so that a small error in the predictions does not miss it. */
const AIM = { bytes: 0.999, ms: 0.985 };
const CLEARLY_QUICKER = 0.97;
/** How many allocations are built and timed at most. Each corrects the predictions for the next. */
const ATTEMPTS = 4;
/** An allocation that fits is final, unless it used up its time and yet ran quicker than predicted by this share. */
const CLOSE = 0.04;

type Layers = readonly (readonly TimedChoice[])[];

/** A model that was built and timed. */
interface Attempt {
  picks: number[];
  cost: Cost;
}

const plainPicks = (layers: Layers): number[] => layers.map(() => 0);

/** What the budget leaves for the layers, if the rest of the model is as in plain int8. */
function usualRoom(layers: Layers, { limits, plain, float }: Budget): Limits {
  const inside = totalsOf(layers, plainPicks(layers));
  return { bytes: inside.bytes + limits.bytes - plain.bytes, ms: inside.ms + (limits.ratio - plain.ratio) * float.ms };
}

/** What the layers may take if the whole model is to take `wanted`, going by the latest attempt's error. */
function roomAfter(
  layers: Layers,
  { plain, float }: Budget,
  { picks, cost }: Attempt,
  wanted: Limits,
  proportional: boolean,
): Limits {
  const [inside, plainInside] = [totalsOf(layers, picks), totalsOf(layers, plainPicks(layers))];
  const bytes = inside.bytes + wanted.bytes - cost.bytes;
  // If the upgrades over plain int8 took longer than predicted, all such upgrades are taken to do so in proportion.
  const slowdown = ((cost.ratio - plain.ratio) * float.ms) / (inside.ms - plainInside.ms);
  const allowed = wanted.ms - plain.ratio * float.ms;
  if (proportional && inside.ms > plainInside.ms && slowdown > 1 && allowed > 0)
    return { bytes, ms: plainInside.ms + allowed / slowdown };
  return { bytes, ms: inside.ms + wanted.ms - cost.ratio * float.ms };
}

/** Less room than this would cost much noise for little. Only a size that the user set is worth going below int8 for. */
function leastRoom(layers: Layers, { given, plain, float }: Budget, limits: Cost): Limits {
  const inside = totalsOf(layers, plainPicks(layers));
  const fastest = layers.reduce((sum, choices) => sum + Math.min(...choices.map(({ ms }) => ms)), 0);
  return {
    bytes: given.bytes < Infinity ? 0 : inside.bytes,
    ms: plain.ratio <= limits.ratio ? inside.ms : fastest + 0.01 * float.ms,
  };
}

/**
 * Returns each layer's choice, and the layers that were given time beyond the default limit. Each layer's first choice
 * is plain int8's. `measure` builds and times an allocation, which is to be checked against the latency ratio `limit`.
 */
export async function fitBudget(
  timed: Layers,
  budget: Budget,
  measure: (picks: number[], limit: number) => Promise<Cost>,
): Promise<{ picks: number[]; spared: number[] }> {
  const { given, plain, float } = budget;
  const worth = {
    bytes: WORTH.bytes * plain.bytes,
    ms: (given.ratio < Infinity ? WORTH.ms : WORTH.unaskedMs) * plain.ratio * float.ms,
  };
  const canGiveWay = sparingLimits(budget).ratio > budget.limits.ratio;
  const spared = canGiveWay ? layersToSpare(timed, allocateWithin(timed, usualRoom(timed, budget), worth)) : [];
  const limits = spared.length > 0 ? sparingLimits(budget) : budget.limits;
  // A spared layer's time is not counted, and the others get no more than they would have had.
  const layers = timed.map((choices, at) =>
    spared.includes(at) ? choices.map((choice) => ({ ...choice, ms: 0 })) : choices,
  );
  const mostMs = spared.length > 0 ? usualRoom(layers, budget).ms : Infinity;
  const least = leastRoom(layers, budget, limits);
  // The default limit tolerates a model that ties with float, but the aim is to be clearly quicker.
  const wantedMs = float.ms * (given.ratio < Infinity ? limits.ratio : Math.min(limits.ratio, CLEARLY_QUICKER));

  const tried: { picks: number[]; noise: number; excess: number }[] = [];
  let latest: Attempt = { picks: plainPicks(layers), cost: plain };
  for (let count = 1; count <= ATTEMPTS; count++) {
    const wanted = { bytes: limits.bytes * AIM.bytes ** count, ms: wantedMs * AIM.ms ** count };
    const room = roomAfter(layers, budget, latest, wanted, spared.length === 0);
    const isLastChance = count === ATTEMPTS && tried.every(({ excess }) => excess > 0);
    const ms = isLastChance ? least.ms : Math.max(least.ms, Math.min(mostMs, room.ms));
    const picks = allocateWithin(layers, { bytes: Math.max(least.bytes, room.bytes), ms }, worth);
    const [predicted, cost] = [totalsOf(layers, picks), await measure(picks, limits.ratio)];
    const excess = excessOver(limits, cost);
    tried.push({ picks, noise: predicted.noise, excess });
    const expectedMs = latest.cost.ratio * float.ms + predicted.ms - totalsOf(layers, latest.picks).ms;
    const couldSpendMore =
      cost.ratio * float.ms < (1 - CLOSE) * expectedMs && predicted.ms > ms - CLOSE * limits.ratio * float.ms;
    if (excess === 0 && !couldSpendMore) break;
    latest = { picks, cost };
  }
  const [{ picks }] = tried.sort((a, b) => a.excess - b.excess || a.noise - b.noise);
  return { picks, spared };
}
