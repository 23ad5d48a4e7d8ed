// Searches for the smallest or fastest model that meets a bound on the score. The first stage picks a base scheme for
// the whole model, and the later stages vary that scheme layer by layer.

import type { Config } from "../../../config/config.js";
import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import { Cancelled } from "../../../util/errors.js";
import type { JsonObject } from "../../../util/json.js";
import { counted } from "../../../util/words.js";
import { type GoalPlan, readNote, writeNote } from "../../results/notes.js";
import type { SearchContext } from "../../setup/search-context.js";
import { withoutMixedPrecision } from "../budget/mixed-precision.js";
import { membership, type Stage, type Strategy } from "../strategy.js";
import { AcceptanceTest } from "./acceptance.js";
import { baseStage, chooseBase, trialBudgetOf } from "./base-scheme.js";
import { goalOf } from "./goal.js";
import type { GoalContext } from "./goal-context.js";
import { latencyStages } from "./minimize-latency.js";
import { sizeStages } from "./minimize-size.js";

const LATER_STAGES = { size: ["precision"], latency: ["regions", "combine", "precision", "confirm"] };

function emptyStage(name: string, budget: number): Stage {
  return { name, budget, pruning: false, adaptive: () => true, propose: () => undefined };
}

/** Returns the stages to show in a dry run: the base stage, and one that stands for all the later stages. */
export function previewGoalStages(config: Config): Stage[] {
  const base = baseStage(config, config.first_trials, () => 0);
  const left = trialBudgetOf(config) - Math.min(base.budget, base.expected ?? Infinity);
  return [base, emptyStage(LATER_STAGES[config.optimize ?? "size"].join(", "), left)];
}

/** Throws `InputError` if the goal is a drop, and the float model has no score to drop from. */
export function goalStrategy(search: SearchContext, first: readonly JsonObject[]): Strategy {
  const { config, store, float, floatTerms, samples, job } = search;
  const metric = job.evaluator ? undefined : job.metrics[0];
  const floatSamples = metric && { metric, samples, floatTerms: floatTerms[metric] as Float64Array };
  const goal = goalOf(config, float);
  return new GoalStrategy(
    search,
    new AcceptanceTest({ goal, store, floatBytes: float.size_bytes, floatSamples }),
    first,
  );
}

class GoalStrategy implements Strategy {
  private readonly inSpace: (trial: TrialRecord) => boolean;
  private readonly total: number;
  private plan?: GoalPlan;
  /** The settings that all the stages share. */
  private common: Pick<Stage, "onComplete" | "job">;

  constructor(
    private readonly search: SearchContext,
    private readonly acceptance: AcceptanceTest,
    private readonly first: readonly JsonObject[],
  ) {
    const { config, store } = search;
    this.inSpace = config.spaceGiven ? membership(config.space) : (): boolean => true;
    this.total = trialBudgetOf(config);
    this.common = { onComplete: (trial, result) => acceptance.record(trial, result) };
    const stored = readNote(store, "goal_plan");
    const source = stored && store.trials().find(({ number }) => number === stored.source);
    if (stored?.space_given === config.spaceGiven && (!source || this.inSpace(source))) this.plan = stored;
  }

  applies(trial: TrialRecord): boolean {
    return trial.stage === "base" ? this.inSpace(trial) : trial.number >= (this.plan?.since ?? Infinity);
  }

  answer(trials: readonly TrialRecord[]): ReturnType<Strategy["answer"]> {
    return this.acceptance.answer(trials);
  }

  async *stages(): AsyncGenerator<Stage> {
    try {
      yield* this.everyStage();
    } catch (error) {
      if (!(error instanceof Cancelled)) throw error;
      // The search was cancelled between two stages. An empty stage lets the trial loop end it in the usual way.
      yield emptyStage("sensitivity", 1);
    }
  }

  private async *everyStage(): AsyncGenerator<Stage> {
    const { search, acceptance, total } = this;
    const { config, reporter, store } = search;
    const { optimize } = acceptance.goal;
    const chosen = config.n_trials === undefined ? " (set n_trials or --trials for more or fewer)" : "";
    reporter.note(
      `Seeking the ${optimize === "size" ? "smallest" : "fastest"} model in at most ${counted(total, "trial")}${chosen}.`,
    );
    await this.addSqnrMetric();
    if (!this.plan) {
      yield {
        ...baseStage(config, this.first, (trial) => acceptance.smoothScore(trial), search.architecture),
        ...this.common,
      };
      const base = chooseBase(config.spaceGiven, acceptance, this.trials());
      if (!base || store.trials().length >= total) return;
      const source = this.trials().find(({ params }) => params === base)?.number ?? null;
      // The later stages choose for each layer themselves.
      this.plan = {
        base: withoutMixedPrecision(base),
        source,
        since: store.trials().length,
        space_given: config.spaceGiven,
        found: {},
      };
      writeNote(store, "goal_plan", this.plan);
      if (source !== null) reporter.note(`Trial ${source} is the base scheme. Now layer by layer.`);
    }
    yield* (optimize === "size" ? sizeStages : latencyStages)(this.goalContext(this.plan));
  }

  /** Also scores an evaluator's trials by SQNR, where the outputs allow it, to give the search a smooth signal. */
  private async addSqnrMetric(): Promise<void> {
    const { job, pool, studyInputs, signal } = this.search;
    if (job.metrics.length > 0) return;
    const { watchesOutputs } = await pool.run(studyInputs, "outline", { activation: null, weight: null }, { signal });
    if (watchesOutputs) this.common = { ...this.common, job: { metrics: ["sqnr"] } };
  }

  private trials(): TrialRecord[] {
    return this.search.store.trials().filter((trial) => this.applies(trial));
  }

  private goalContext(plan: GoalPlan): GoalContext {
    const { search, acceptance, total } = this;
    const { store } = search;
    const order = LATER_STAGES[acceptance.goal.optimize];
    return {
      search,
      acceptance,
      base: plan.base,
      trials: () => this.trials(),
      stage: (name, share, propose) => {
        const all = store.trials();
        const own = all.filter(({ stage }) => stage === name);
        const current = own.filter((trial) => this.applies(trial)).length;
        // The budget ignores the trials of this stage and later ones, so that it is the same after resuming.
        const fromHere = this.trials().filter(({ stage }) => order.indexOf(stage) >= order.indexOf(name)).length;
        const more = Math.min(share(total - all.length + fromHere) - current, total - all.length);
        return {
          ...emptyStage(name, own.length + Math.max(0, more)),
          ...this.common,
          propose: (history) => propose(history.filter((trial) => this.applies(trial))),
        };
      },
      async once<Value>(key: string, compute: () => Promise<Value>): Promise<Value> {
        if (!(key in plan.found)) {
          plan.found[key] = await compute();
          writeNote(store, "goal_plan", plan);
        }
        return plan.found[key] as Value;
      },
    };
  }
}
