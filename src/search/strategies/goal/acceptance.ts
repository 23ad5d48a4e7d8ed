import { isRate } from "../../../evaluation/metrics/metrics.js";
import type { Storage, TrialRecord } from "../../../optimizer/storage/storage.js";
import type { TrialResult } from "../../../trial/job.js";
import { median } from "../../../util/math.js";
import { counted, showNumber } from "../../../util/words.js";
import { detailsOf, type GoalOutcome } from "../../results/notes.js";
import { bestOf } from "../../results/ranking.js";
import type { Verdict } from "../strategy.js";
import { type Evidence, type Goal, marginOf, samplesNeeded, slackOf } from "./goal.js";

/** A model counts as faster than float only below this ratio: closer ones change sides from one timing to the next. */
export const FASTER = 0.97;
/** The best of many timings is partly luck, so a model that was timed only once must lead by this factor. */
const UNCONFIRMED = 1.02;
/** In dB. Models whose outputs are this close in noise should score about alike. */
const ALIKE = 3;

const scoreOf = (trial: TrialRecord): number => detailsOf(trial).value as number;

/** One trial for each model. One that was timed again is judged by the later timing, which nothing selected. */
function latestOfEach(trials: readonly TrialRecord[]): TrialRecord[] {
  const complete = trials.filter(({ state }) => state === "complete");
  return [...new Map(complete.map((trial) => [detailsOf(trial).hash, trial])).values()];
}

export interface AcceptanceOptions {
  goal: Goal;
  store: Pick<Storage, "blob" | "putBlob">;
  floatBytes: number;
  /** Absent with an evaluator, which gives one number for all the samples. */
  evidence?: Evidence;
}

/** Decides which trials are good enough, and which of those is the answer. */
export class AcceptanceTest {
  readonly goal: Goal;
  /** Present if there is enough of it for a margin. */
  private readonly evidence?: Evidence;
  private readonly needed?: number;

  constructor(private readonly options: AcceptanceOptions) {
    const { goal, evidence } = options;
    this.goal = goal;
    this.needed = evidence && samplesNeeded(evidence, goal);
    this.evidence = evidence && evidence.samples >= (this.needed as number) ? evidence : undefined;
  }

  /** Keeps what a trial's samples say about its uncertainty. */
  record({ number }: TrialRecord, { score }: Pick<TrialResult, "score">): void {
    const terms = this.evidence && score.terms[this.evidence.metric];
    if (!this.evidence || !terms) return;
    const bytes = Buffer.alloc(8);
    bytes.writeDoubleLE(marginOf(this.evidence, this.goal.relative, terms));
    this.options.store.putBlob(`margin/${number}`, bytes);
  }

  /** Higher is better. The outputs' SQNR where there is one: unlike accuracy, it hardly depends on luck. */
  smoothScore(trial: TrialRecord): number {
    return detailsOf(trial).metrics?.sqnr ?? slackOf(this.goal, scoreOf(trial));
  }

  /** Whether a trial clears the bound by its margin, and `others` do not show that to be luck. */
  accepts(trial: TrialRecord, others: readonly TrialRecord[]): boolean {
    if (trial.state !== "complete") return false;
    return slackOf(this.goal, scoreOf(trial)) >= (this.marginFor(trial) ?? 0) && !this.isLucky(trial, others);
  }

  /** The cheapest of the trials that are good enough, if it is cheaper than the float model. */
  leader(trials: readonly TrialRecord[]): TrialRecord | undefined {
    return this.contenders(trials).next().value;
  }

  /** The leader, unless its timing is still unconfirmed when another's has been. */
  private winner(trials: readonly TrialRecord[]): TrialRecord | undefined {
    const timedAgain = trials.some(({ stage }) => stage === "confirm");
    return (timedAgain && [...this.contenders(trials)].find(({ stage }) => stage === "confirm")) || this.leader(trials);
  }

  private *contenders(trials: readonly TrialRecord[]): Generator<TrialRecord, undefined> {
    const models = latestOfEach(trials);
    const bySize = this.goal.optimize === "size";
    const doubt = (trial: TrialRecord): number => (bySize || trial.stage === "confirm" ? 1 : UNCONFIRMED);
    const cheapestFirst = models
      .map((trial) => ({ trial, cost: this.costOf(trial) * doubt(trial) }))
      .filter(({ cost }) => cost < (bySize ? this.options.floatBytes : FASTER))
      .sort((a, b) => a.cost - b.cost || this.smoothScore(b.trial) - this.smoothScore(a.trial));
    for (const { trial } of cheapestFirst) if (this.accepts(trial, models)) yield trial;
  }

  verdict(trials: readonly TrialRecord[]): Verdict | undefined {
    const { goal, needed } = this;
    const models = latestOfEach(trials);
    if (models.length === 0) return undefined;
    const say = (finding: Finding, trial?: TrialRecord): Verdict => {
      const score = trial && { value: scoreOf(trial), margin: this.marginFor(trial) };
      const data = this.options.evidence && { ...this.options.evidence, needed: needed as number };
      return { trial, goal: outcomeOf(goal, finding, score, data) };
    };
    const winner = this.winner(trials);
    if (winner) return say("met", winner);
    const floatWillDo = goal.float === null ? this.options.evidence !== undefined : slackOf(goal, goal.float) >= 0;
    const anyAccepted = models.some((trial) => this.accepts(trial, models));
    if (floatWillDo && (anyAccepted || goal.optimize === "latency")) {
      const fast = models.filter((trial) => goal.optimize === "latency" && this.costOf(trial) * UNCONFIRMED < FASTER);
      return say(fast.length > 0 ? "cheaper ones miss" : "none is cheaper");
    }
    // The float model falls short, so one that is good enough is the answer even though it saves nothing.
    const accepted = models.filter((trial) => this.accepts(trial, models));
    if (accepted.length > 0) return say("met", accepted.sort((a, b) => this.costOf(a) - this.costOf(b))[0]);
    return say("missed", bestOf(models, goal.direction));
  }

  private costOf(trial: TrialRecord): number {
    return detailsOf(trial)[this.goal.optimize === "size" ? "size_bytes" : "latency_ratio"] ?? Infinity;
  }

  private marginFor({ number }: TrialRecord): number | undefined {
    const bytes = this.evidence && this.options.store.blob(`margin/${number}`);
    return bytes && Buffer.from(bytes).readDoubleLE();
  }

  /** It passes, yet most models with as little noise as it, or slightly less, do not. */
  private isLucky(trial: TrialRecord, others: readonly TrialRecord[]): boolean {
    const metric = this.options.evidence?.metric;
    const sqnr = detailsOf(trial).metrics?.sqnr;
    if (sqnr === undefined || (metric && !isRate(metric))) return false;
    const alike = latestOfEach([...others, trial]).filter((other) => {
      const lead = (detailsOf(other).metrics?.sqnr ?? Number.NaN) - sqnr;
      return lead >= 0 && lead <= ALIKE;
    });
    return slackOf(this.goal, median(alike.map(scoreOf))) < 0;
  }
}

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
