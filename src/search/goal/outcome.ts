import { counted, showNumber } from "../../common/words.js";
import type { GoalOutcome } from "../results/notes.js";
import { type Goal, slackOf } from "./goal.js";
import { type Evidence, isRate } from "./margin.js";

/** With the last two, the float model is the answer. */
export type Finding = "met" | "missed" | "none is cheaper" | "cheaper ones miss";

type Data = Pick<Evidence, "metric" | "samples"> & { needed: number };

/** Enough digits to tell a score from the bound. */
function showBeside(value: number, bound: number): string {
  let digits = 4;
  while (digits < 10 && value.toPrecision(digits) === bound.toPrecision(digits) && Math.abs(value - bound) > 1e-12)
    digits++;
  return digits === 4 ? showNumber(value) : String(Number(value.toPrecision(digits)));
}

function withoutMargin(data: Data | undefined): string {
  const opening = "This goes by the estimate alone, and new data may score worse:";
  if (!data) return `${opening} an evaluator gives one number, from which no margin can be worked out.`;
  if (!Number.isFinite(data.needed)) return `${opening} the bound leaves no room for a margin.`;
  return `${opening} a margin takes ${counted(data.needed, "evaluation sample")}, and there are only ${data.samples}.`;
}

/** What a search for a goal found, in figures and in words. `data` is absent with an evaluator. */
export function outcomeOf(
  goal: Goal,
  finding: Finding,
  score: { value: number; margin?: number } | undefined,
  data: Data | undefined,
): GoalOutcome {
  const { optimize, bound, direction } = goal;
  const name = data?.metric ?? "score";
  const wanted = `${name} ${direction === "maximize" ? "≥" : "≤"} ${Number(bound.toPrecision(6))}`;
  const [cheaper, cheapest] = optimize === "size" ? ["smaller", "smallest"] : ["faster", "fastest"];
  if (!score) {
    const reason =
      finding === "none is cheaper"
        ? `No quantized model with ${wanted} was ${cheaper} than the float one${optimize === "size" ? "" : " on this CPU"}`
        : `Some quantized models were ${cheaper} than the float one, but none of them safely kept ${wanted}`;
    return { optimize, bound, met: true, message: `${reason}, so the float model is the answer.` };
  }
  const { value, margin } = score;
  const [least, most] = data && isRate(data.metric) ? [0, 1] : [-Infinity, Infinity];
  const interval: GoalOutcome["interval"] =
    margin === undefined ? undefined : [Math.max(least, value - margin), Math.min(most, value + margin)];
  const given =
    goal.relative && goal.float && (data?.metric === "accuracy" || data?.metric === "top5")
      ? ` if the float model scores ${showNumber(goal.float)} there too`
      : "";
  const outlook = interval
    ? `On new data, expect ${interval.map((end) => showBeside(end, bound)).join(" to ")}${given} (90% interval).`
    : withoutMargin(data);
  const shown = showBeside(value, bound);
  const common = { optimize, bound, ...(interval && { interval }) };
  if (finding === "met") {
    return { ...common, met: true, message: `The ${cheapest} model found with ${wanted} scores ${shown}. ${outlook}` };
  }
  const hopeless = goal.float !== null && slackOf(goal, goal.float) < 0;
  const advice = hopeless
    ? `The float model itself scores only ${showBeside(goal.float as number, bound)}.`
    : slackOf(goal, value) >= 0
      ? `That is too near the bound to rely on. ${interval ? `${outlook} ` : ""}More evaluation data would settle it.`
      : "Loosen the bound, or allow more trials.";
  return {
    ...common,
    met: false,
    message: `No model kept ${wanted}. The closest is saved, and scores ${shown}. ${advice}`,
  };
}
