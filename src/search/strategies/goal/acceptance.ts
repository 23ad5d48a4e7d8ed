import { isRate } from "../../../evaluation/metrics/metrics.js";
import type { Storage, TrialRecord } from "../../../optimizer/storage/storage.js";
import type { TrialResult } from "../../../trial/job.js";
import { median } from "../../../util/math.js";
import { counted, showNumber } from "../../../util/words.js";
import { detailsOf, type GoalOutcome } from "../../results/notes.js";
import { bestOf } from "../../results/trials.js";
import type { Answer } from "../strategy.js";
import { type FloatSamples, type Goal, marginOf, samplesNeeded, slackOf } from "./goal.js";

/** A model counts as faster than float only below this latency ratio, because a smaller gain is timing noise. */
export const FASTER_RATIO = 0.97;
/** The best of many timings is partly luck, so a model that was timed only once must lead by this factor. */
const UNCONFIRMED_PENALTY = 1.02;
/** Models whose SQNR differs by at most this many dB should score about the same. */
const SIMILAR_SQNR_DB = 3;

const scoreOf = (trial: TrialRecord): number => detailsOf(trial).value as number;

/** A trial's latency ÷ the float model's, or Infinity if it was not timed. */
export const latencyOf = (trial?: TrialRecord): number => (trial && detailsOf(trial).latency_ratio) ?? Infinity;

/** Keeps the last complete trial of each model, because a repeated timing is free of selection bias. */
function latestPerModel(trials: readonly TrialRecord[]): TrialRecord[] {
  const complete = trials.filter(({ state }) => state === "complete");
  return [...new Map(complete.map((trial) => [detailsOf(trial).hash, trial])).values()];
}

interface AcceptanceOptions {
  goal: Goal;
  store: Pick<Storage, "blob" | "putBlob">;
  floatBytes: number;
  /** This is absent with an evaluator, which gives one number for all the samples. */
  floatSamples?: FloatSamples;
}

/** Decides which trials meet the goal, and which of those is the result of the search. */
export class AcceptanceTest {
  readonly goal: Goal;
  /** This is set only if there are enough samples to compute a margin. */
  private readonly floatSamples?: FloatSamples;
  private readonly needed?: number;

  constructor(private readonly options: AcceptanceOptions) {
    const { goal, floatSamples } = options;
    this.goal = goal;
    this.needed = floatSamples && samplesNeeded(floatSamples, goal);
    this.floatSamples = floatSamples && floatSamples.samples >= (this.needed as number) ? floatSamples : undefined;
  }

  /** Stores the margin of a trial's score, which is computed from its per-sample terms. */
  record({ number }: TrialRecord, { score }: Pick<TrialResult, "score">): void {
    const terms = this.floatSamples && score.terms[this.floatSamples.metric];
    if (!this.floatSamples || !terms) return;
    const bytes = Buffer.alloc(8);
    bytes.writeDoubleLE(marginOf(this.floatSamples, this.goal.relative, terms));
    this.options.store.putBlob(`margin/${number}`, bytes);
  }

  /** A score to guide the search; higher is better. It is the SQNR if known, which is less noisy than accuracy. */
  smoothScore(trial: TrialRecord): number {
    return detailsOf(trial).metrics?.sqnr ?? slackOf(this.goal, scoreOf(trial));
  }

  /** Whether a trial clears the bound by its margin, and is not a lucky outlier among `others`. */
  accepts(trial: TrialRecord, others: readonly TrialRecord[]): boolean {
    if (trial.state !== "complete") return false;
    return slackOf(this.goal, scoreOf(trial)) >= (this.marginFor(trial) ?? 0) && !this.isOutlier(trial, others);
  }

  /** Returns the smallest or fastest accepted trial, if it beats the float model. */
  leader(trials: readonly TrialRecord[]): TrialRecord | undefined {
    return this.acceptedByCost(trials).next().value;
  }

  /** Returns the best accepted trial whose timing was confirmed, or else the leader. */
  private winner(trials: readonly TrialRecord[]): TrialRecord | undefined {
    const timedAgain = trials.some(({ stage }) => stage === "confirm");
    return (
      (timedAgain && [...this.acceptedByCost(trials)].find(({ stage }) => stage === "confirm")) || this.leader(trials)
    );
  }

  private *acceptedByCost(trials: readonly TrialRecord[]): Generator<TrialRecord, undefined> {
    const models = latestPerModel(trials);
    const bySize = this.goal.optimize === "size";
    const penalty = (trial: TrialRecord): number => (bySize || trial.stage === "confirm" ? 1 : UNCONFIRMED_PENALTY);
    const cheapestFirst = models
      .map((trial) => ({ trial, cost: this.costOf(trial) * penalty(trial) }))
      .filter(({ cost }) => cost < (bySize ? this.options.floatBytes : FASTER_RATIO))
      .sort((a, b) => a.cost - b.cost || this.smoothScore(b.trial) - this.smoothScore(a.trial));
    for (const { trial } of cheapestFirst) if (this.accepts(trial, models)) yield trial;
  }

  answer(trials: readonly TrialRecord[]): Answer | undefined {
    const { goal, needed } = this;
    const models = latestPerModel(trials);
    if (models.length === 0) return undefined;
    const conclude = (finding: Finding, trial?: TrialRecord): Answer => {
      const score = trial && { value: scoreOf(trial), margin: this.marginFor(trial) };
      const data = this.options.floatSamples && { ...this.options.floatSamples, needed: needed as number };
      return { trial, goal: outcomeOf(goal, finding, score, data) };
    };
    const winner = this.winner(trials);
    if (winner) return conclude("met", winner);
    const floatMeetsBound =
      goal.float === null ? this.options.floatSamples !== undefined : slackOf(goal, goal.float) >= 0;
    const accepted = models.filter((trial) => this.accepts(trial, models));
    if (floatMeetsBound && (accepted.length > 0 || goal.optimize === "latency")) {
      const fast = models.filter(
        (trial) => goal.optimize === "latency" && this.costOf(trial) * UNCONFIRMED_PENALTY < FASTER_RATIO,
      );
      return conclude(fast.length > 0 ? "cheaper ones miss" : "none is cheaper");
    }
    // The float model misses the bound, so an accepted model is the result even though it saves nothing.
    if (accepted.length > 0) return conclude("met", accepted.sort((a, b) => this.costOf(a) - this.costOf(b))[0]);
    return conclude("missed", bestOf(models, goal.direction));
  }

  private costOf(trial: TrialRecord): number {
    return detailsOf(trial)[this.goal.optimize === "size" ? "size_bytes" : "latency_ratio"] ?? Infinity;
  }

  private marginFor({ number }: TrialRecord): number | undefined {
    const bytes = this.floatSamples && this.options.store.blob(`margin/${number}`);
    return bytes && Buffer.from(bytes).readDoubleLE();
  }

  /** Whether most models with the same or a slightly better SQNR miss the bound, so that a pass would be luck. */
  private isOutlier(trial: TrialRecord, others: readonly TrialRecord[]): boolean {
    const metric = this.options.floatSamples?.metric;
    const sqnr = detailsOf(trial).metrics?.sqnr;
    if (sqnr === undefined || (metric && !isRate(metric))) return false;
    const similar = latestPerModel([...others, trial]).filter((other) => {
      const lead = (detailsOf(other).metrics?.sqnr ?? Number.NaN) - sqnr;
      return lead >= 0 && lead <= SIMILAR_SQNR_DB;
    });
    return slackOf(this.goal, median(similar.map(scoreOf))) < 0;
  }
}

/** How the search ended. In the last two cases, the float model is the result. */
type Finding = "met" | "missed" | "none is cheaper" | "cheaper ones miss";

type SampleCounts = Pick<FloatSamples, "metric" | "samples"> & { needed: number };

/** Formats a score with enough digits to tell it from the bound. */
function showBeside(value: number, bound: number): string {
  let digits = 4;
  while (digits < 10 && value.toPrecision(digits) === bound.toPrecision(digits) && Math.abs(value - bound) > 1e-12)
    digits++;
  return digits === 4 ? showNumber(value) : String(Number(value.toPrecision(digits)));
}

function withoutMargin(data: SampleCounts | undefined): string {
  const opening = "This goes by the estimate alone, and new data may score worse:";
  if (!data) return `${opening} an evaluator gives one number, from which no margin can be worked out.`;
  if (!Number.isFinite(data.needed)) return `${opening} the bound leaves no room for a margin.`;
  return `${opening} a margin takes ${counted(data.needed, "evaluation sample")}, and there are only ${data.samples}.`;
}

/** Builds the outcome of a goal search and its message. `data` is absent with an evaluator. */
function outcomeOf(
  goal: Goal,
  finding: Finding,
  score: { value: number; margin?: number } | undefined,
  data: SampleCounts | undefined,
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
  const floatMisses = goal.float !== null && slackOf(goal, goal.float) < 0;
  const advice = floatMisses
    ? `The float model itself scores only ${showBeside(goal.float as number, bound)}.`
    : slackOf(goal, value) >= 0
      ? `That is too near the bound to rely on. ${interval ? `${outlook} ` : ""}More evaluation data would settle it.`
      : "Loosen the bound, or allow more trials.";
  const message = `No model kept ${wanted}. The closest is saved, and scores ${shown}. ${advice}`;
  return { ...common, met: false, message };
}
