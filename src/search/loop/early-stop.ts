import type { TrialRecord } from "../../store/store.js";
import { toLosses } from "../../study/pareto.js";
import type { Config } from "../config/config.js";
import { directionsOf, gain } from "../ranking.js";
import { detailsOf, type StopReason } from "../results/notes.js";

const matches = (a: number[], b: number[]): boolean => a.every((loss, at) => loss <= b[at]);

/** Whether `stop_at` or `patience` ends a search after these trials. A gain is a new member of the Pareto front. */
export function earlyStop(config: Config, seen: readonly TrialRecord[]): StopReason | undefined {
  const { stop_at, patience = Infinity, direction, objectives } = config;
  const directions = directionsOf(objectives, direction);
  let front: number[][] = [];
  let sinceGain = 0;
  for (const trial of seen) {
    if (front.length > 0) sinceGain++;
    if (trial.state !== "complete") continue;
    if (stop_at !== undefined && gain(detailsOf(trial).value as number, stop_at, direction) >= 0) return "stop_at";
    const losses = toLosses(trial.values as number[], directions);
    if (front.some((member) => matches(member, losses))) continue;
    front = [...front.filter((member) => !matches(losses, member)), losses];
    sinceGain = 0;
  }
  return sinceGain >= patience ? "patience" : undefined;
}
