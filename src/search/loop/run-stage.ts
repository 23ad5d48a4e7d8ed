import { setMaxListeners } from "node:events";
import type { Config } from "../../config/config.js";
import { gain } from "../../evaluation/metrics/metric.js";
import { toLosses } from "../../optimizer/samplers/pareto.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import { detailsOf, type StopReason } from "../results/notes.js";
import { directionsOf } from "../results/ranking.js";
import { viewOf } from "../results/trial-view.js";
import type { SearchContext } from "../setup/search-context.js";
import type { Proposal, Stage } from "../strategies/strategy.js";
import type { Leaderboard } from "./leaderboard.js";
import { runTrial } from "./run-trial.js";

/**
 * Trial n is chosen from the results of all but the `lag` − 1 trials before it, whether or not those have ended. So a
 * search depends on its seed and `n_jobs` alone. The slack beyond `n_jobs` lets quick trials pass a slow one.
 */
function lagFor(jobs: number): number {
  return jobs + Math.floor(jobs / 2);
}

class StageRun {
  /** This stage's trials, in order. */
  private readonly trials: TrialRecord[];
  /** By position in `trials`. */
  private readonly flying = new Map<number, Promise<void>>();
  private readonly broken = new AbortController();
  private readonly signal: AbortSignal;
  private readonly stopsEarly: boolean;
  private readonly total: number | null;
  private nextNumber: number;
  private done: number;

  constructor(
    private readonly search: SearchContext,
    private readonly stage: Stage,
    private readonly board: Leaderboard,
  ) {
    const { store, config } = search;
    const ownTrials = (): TrialRecord[] => store.trials().filter((trial) => trial.stage === stage.name);
    board.reopenPruned(ownTrials().slice(0, stage.budget));
    this.trials = ownTrials();
    this.nextNumber = (store.trials().at(-1)?.number ?? -1) + 1;
    this.done = this.trials.filter(({ state }) => state !== "running").length;
    this.signal = AbortSignal.any([search.signal, this.broken.signal]);
    // Every trial in flight listens, and Node warns beyond ten.
    setMaxListeners(0, this.signal);
    this.stopsEarly = config.stop_at !== undefined || config.patience !== undefined;
    const outdated = this.trials.filter((trial) => !board.applies(trial)).length;
    const total = Math.min(stage.budget, (stage.expected ?? Infinity) + outdated);
    this.total = Number.isFinite(total) ? Math.max(total, this.done) : null;
  }

  async run(): Promise<StopReason> {
    this.search.reporter.emit({ type: "stage", stage: this.stage.name, done: this.done, total: this.total });
    const reason = await this.launchAll().catch((error: unknown) => this.broken.abort(error));
    await this.landed(Infinity);
    if (this.broken.signal.aborted) throw this.broken.signal.reason;
    const unfinished = this.trials.slice(0, this.stage.budget).some(({ state }) => state === "running");
    return !reason || unfinished ? "interrupted" : reason;
  }

  private async launchAll(): Promise<StopReason> {
    const { search, stage, trials } = this;
    for (let index = 0; index < stage.budget; index++) {
      const orphan: TrialRecord | undefined = trials[index];
      if (orphan && orphan.state !== "running") continue;
      const horizon = Math.max(0, index + 1 - lagFor(search.config.n_jobs));
      // A trial that was cut off runs alone, so that another death can be blamed on it.
      const suspect = orphan !== undefined && orphan.attempts > 0 && !search.config.queue;
      while (this.flying.size >= (suspect ? 1 : search.config.n_jobs)) await Promise.race(this.flying.values());
      if (stage.pruning || this.stopsEarly || stage.adaptive(index)) await this.landed(horizon);
      if (this.signal.aborted) return "interrupted";
      const reason = !orphan && this.stopsEarly ? this.reasonToStop(horizon) : undefined;
      if (reason) return reason;
      const proposal = orphan ? undefined : await this.propose(horizon);
      if (this.signal.aborted) return "interrupted";
      if (!orphan && !proposal) return "exhausted";
      this.launch(index, orphan ?? this.newTrial(proposal as Proposal), horizon);
      if (suspect) await this.landed(Infinity);
    }
    return "n_trials";
  }

  private reasonToStop(horizon: number): StopReason | undefined {
    const contenders = this.trials.slice(0, horizon).filter((trial) => this.board.applies(trial));
    return earlyStop(this.search.config, contenders);
  }

  /** Waits for the trials before this position. */
  private async landed(position: number): Promise<void> {
    await Promise.all([...this.flying].flatMap(([index, flight]) => (index < position ? [flight] : [])));
  }

  private async propose(horizon: number): Promise<Proposal | undefined> {
    const hidden = this.trials.slice(horizon).map((trial) => ({ ...trial, state: "running" as const, values: null }));
    const proposal = this.stage.propose(this.trials.slice(0, horizon).concat(hidden));
    if (proposal || hidden.length === 0) return proposal;
    await this.landed(Infinity);
    return this.signal.aborted ? undefined : this.stage.propose(this.trials);
  }

  private newTrial({ params, given }: Proposal): TrialRecord {
    return {
      number: this.nextNumber++,
      stage: this.stage.name,
      state: "running",
      params,
      values: null,
      error: null,
      attempts: 0,
      startedAt: Date.now(),
      finishedAt: null,
      details: given ? { given } : {},
    };
  }

  private launch(index: number, trial: TrialRecord, horizon: number): void {
    const { search, stage, board, trials, signal } = this;
    trials[index] = trial;
    const incumbent = stage.pruning ? board.incumbentBefore(trials[horizon].number) : undefined;
    const flight = runTrial({ search, stage, board, incumbent, signal }, trial)
      .then((ended) => {
        trials[index] = ended;
        if (ended.state === "running") return;
        const best = board.verdict()?.trial;
        const counts = { done: ++this.done, total: this.total };
        search.reporter.emit({ type: "trial", trial: viewOf(ended), best: best ? viewOf(best) : null, ...counts });
      })
      .catch((error: unknown) => this.broken.abort(error))
      .finally(() => this.flying.delete(index));
    this.flying.set(index, flight);
  }
}

/** Runs or resumes a stage, `n_jobs` trials at a time, and says why it ended. */
export function runStage(search: SearchContext, stage: Stage, board: Leaderboard): Promise<StopReason> {
  return new StageRun(search, stage, board).run();
}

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
