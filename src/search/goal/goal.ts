import { InputError } from "../../common/errors.js";
import type { Direction } from "../../study/pareto.js";
import type { Config } from "../config/config.js";
import type { Measures } from "../results/notes.js";

/** `max_drop` or `target_value`, as a bound on the score. */
export interface Goal {
  optimize: "size" | "latency";
  direction: Direction;
  /** The worst score that is good enough. */
  bound: number;
  /** The float model's score, where it has a finite one. */
  float: number | null;
  /** The bound is a distance from the float model, so the luck of the samples counts only where the two differ. */
  relative: boolean;
}

export function goalOf(config: Config, { value: float }: Measures): Goal {
  const { max_drop, target_value, direction, optimize = "size" } = config;
  const common = { optimize, direction, float };
  if (max_drop === undefined) return { ...common, bound: target_value as number, relative: false };
  if (float === null) {
    throw new InputError(
      `${config.place("max_drop")}: the evaluator gave the float model no score, so there is no drop to measure. ` +
        "Fix the evaluator, or bound the score itself with target_value (--target).",
    );
  }
  const drop = typeof max_drop === "number" ? max_drop : (Number.parseFloat(max_drop) / 100) * Math.abs(float);
  return { ...common, bound: direction === "maximize" ? float - drop : float + drop, relative: true };
}

/** By how much a score clears the bound. Negative if it misses. */
export function slackOf({ direction, bound }: Goal, value: number): number {
  const slack = direction === "maximize" ? value - bound : bound - value;
  // 0.92 − 0.01 must admit 0.91.
  return Math.abs(slack) <= 1e-12 * Math.abs(bound) ? 0 : slack;
}
