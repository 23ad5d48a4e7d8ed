import type { Axes, Position } from "./axes.js";
import type { Sample } from "./sampler.js";

export interface Scored {
  position: Position;
  losses: number[];
}

/** The history on the unit cube, each list oldest first. */
export interface Evidence {
  scored: Scored[];
  failed: Position[];
  running: Position[];
}

/** Leaves out trials that say nothing about this space, and keeps a pruned trial's estimate from taking the lead. */
export function evidenceOf(samples: readonly Sample[], axes: Axes): Evidence {
  const evidence: Evidence = { scored: [], failed: [], running: [] };
  let best = Infinity;
  for (const { point, state, losses } of samples) {
    const position = axes.recall(point);
    if (position.every(Number.isNaN)) continue;
    if (!losses) {
      evidence[state === "running" ? "running" : "failed"].push(position);
      continue;
    }
    if (state === "complete") best = Math.min(best, losses[0]);
    const flattered = state === "pruned" && losses.length === 1 && losses[0] < best && best < Infinity;
    evidence.scored.push({ position, losses: flattered ? [best] : losses });
  }
  return evidence;
}
