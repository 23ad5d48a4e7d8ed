import { setMaxListeners } from "node:events";
import type { Config } from "../../config/config.js";
import { gain } from "../../evaluation/metrics/metric.js";
import { toLosses } from "../../optimizer/samplers/pareto.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import type { JsonObject } from "../../util/json.js";
import type { TrialDetails } from "../results/notes.js";
import { detailsOf, type StopReason } from "../results/notes.js";
import { directionsOf, viewOf } from "../results/trials.js";
import type { ContextWith } from "../setup/search-context.js";
import type { Proposal, Stage } from "../strategies/strategy.js";
import { copyResult, EquivalentTrials, withSkipped } from "./equivalent-trials.js";
import type { Leaderboard } from "./leaderboard.js";
import { runTrial, type TrialLoopContext } from "./run-trial.js";

/**
 * A trial is proposed without the results of the `lag` − 1 trials just before it, even if they have ended. A search
 * thus depends only on its seed and `n_jobs`. A lag above `n_jobs` lets quick trials overtake a slow one.
 */
function lagFor(jobs: number): number {
  return jobs + Math.floor(jobs / 2);
}

/** A sampler gets this many more tries to find a new model. After that, its trial takes the earlier one's result. */
const MOST_SKIPPED = 12;

type Skipping = Proposal & Pick<TrialDetails, "skipped">;
type StoppingSettings = Pick<Config, "stop_at" | "patience" | "direction" | "objectives">;
export type StageContext = TrialLoopContext &
  ContextWith<"signal" | "finishFloat" | "pool" | "studyInputs", StoppingSettings & Pick<Config, "n_jobs">>;

/** Runs or resumes one stage, `n_jobs` trials at a time. */
export class StageRun {
  /** This stage's trials, in order. */
  private readonly trials: TrialRecord[];
  /** The trials that are running now, by their index in `trials`. */
  private readonly running = new Map<number, Promise<void>>();
  private readonly failed = new AbortController();
  private readonly signal: AbortSignal;
  private readonly equivalents: EquivalentTrials;
  private readonly stopsEarly: boolean;
  private readonly most: number;
  private nextNumber: number;
  private done: number;

  constructor(
    private readonly search: StageContext,
    private readonly stage: Stage,
    private readonly leaderboard: Leaderboard,
  ) {
    const { store, config } = search;
    const ownTrials = (): TrialRecord[] => store.trials().filter((trial) => trial.stage === stage.name);
    leaderboard.reopenPruned(ownTrials().slice(0, stage.budget));
    this.trials = ownTrials();
    this.nextNumber = (store.trials().at(-1)?.number ?? -1) + 1;
    this.done = this.trials.filter(({ state }) => state !== "running").length;
    this.signal = AbortSignal.any([search.signal, this.failed.signal]);
    // Every running trial adds a listener, and Node warns when there are more than ten.
    setMaxListeners(0, this.signal);
    this.equivalents = new EquivalentTrials(search, this.signal);
    this.stopsEarly = config.stop_at !== undefined || config.patience !== undefined || stage.stopping !== undefined;
    const outdated = this.trials.filter((trial) => !leaderboard.applies(trial)).length;
    this.most = Math.min(stage.budget, (stage.expected ?? Infinity) + outdated);
  }

  /** How many trials the stage will have run in the end, unless a later one gains. Null if that is unknown. */
  private get total(): number | null {
    const { stopping, lag = lagFor(this.search.config.n_jobs) } = this.stage;
    const patience = this.search.config.patience ?? stopping?.patience;
    const leader = this.leaderboard.answer()?.trial?.number ?? 0;
    const patient =
      stopping && patience !== undefined ? Math.max(stopping.after, patience && leader + patience + lag) : Infinity;
    const total = Math.min(this.most, patient);
    return Number.isFinite(total) ? Math.max(total, this.trials.length) : null;
  }

  async run(): Promise<StopReason> {
    this.search.reporter.emit({ type: "stage", stage: this.stage.name, done: this.done, total: this.total });
    const reason = await this.launchAll().catch((error: unknown) => this.failed.abort(error));
    await this.waitForTrialsBefore(Infinity);
    if (this.failed.signal.aborted) throw this.failed.signal.reason;
    const unfinished = this.trials.slice(0, this.stage.budget).some(({ state }) => state === "running");
    return !reason || unfinished ? "interrupted" : reason;
  }

  private async launchAll(): Promise<StopReason> {
    const { search, stage, trials } = this;
    for (let index = 0; index < stage.budget; index++) {
      const stored: TrialRecord | undefined = trials[index];
      if (stored && stored.state !== "running") continue;
      const horizon = Math.max(0, index + 1 - (stage.lag ?? lagFor(search.config.n_jobs)));
      // A trial that was running during a crash reruns alone, so that another crash can be attributed to it.
      const runsAlone = stored !== undefined && stored.attempts > 0 && !search.config.queue;
      while (this.running.size >= (runsAlone ? 1 : search.config.n_jobs)) await Promise.race(this.running.values());
      const adaptive = stage.adaptive(withSkipped(trials.slice(0, index)).length);
      if (stage.pruning || this.stopsEarly || adaptive) await this.waitForTrialsBefore(horizon);
      if (this.signal.aborted) return "interrupted";
      if (!stored && this.stopsEarly) {
        let reason = this.reasonToStop(index, horizon);
        if (reason && stage.stopping) {
          // A trial that is still running may yet gain.
          await this.waitForTrialsBefore(Infinity);
          reason = this.reasonToStop(index, index);
        }
        if (reason) return reason;
      }
      const proposal = stored ? undefined : await this.propose(horizon);
      if (this.signal.aborted) return "interrupted";
      if (!stored && !proposal) return "exhausted";
      const trial = stored ?? this.newTrial(proposal as Skipping);
      // A stage with a hook needs each trial's own result.
      const original = stage.onComplete ? undefined : await this.originalOf(trial.params, trials.slice(0, index));
      if (this.signal.aborted) return "interrupted";
      this.launch(index, trial, horizon, original);
      if (runsAlone) await this.waitForTrialsBefore(Infinity);
    }
    return "n_trials";
  }

  /** Whether to stop instead of launching trial `index`, going by the results before `horizon`. */
  private reasonToStop(index: number, horizon: number): StopReason | undefined {
    const { search, stage, leaderboard } = this;
    const contenders = this.trials.slice(0, horizon).filter((trial) => leaderboard.applies(trial));
    const usual = stage.stopping && index >= stage.stopping.after ? stage.stopping.patience : undefined;
    const settings = { ...search.config, patience: search.config.patience ?? usual };
    return earlyStop(settings, contenders, (trial) => leaderboard.admits(trial));
  }

  /** Waits until the trials with an index below `position` have ended. */
  private async waitForTrialsBefore(position: number): Promise<void> {
    await Promise.all([...this.running].flatMap(([index, task]) => (index < position ? [task] : [])));
  }

  private originalOf(params: JsonObject, earlier: readonly TrialRecord[]): Promise<TrialRecord | undefined> {
    const usable = earlier.filter((trial) => trial.state !== "failed" && this.leaderboard.applies(trial));
    return this.equivalents.find(params, usable);
  }

  /** Proposes from the results before index `horizon`. If that yields nothing, waits for the rest and tries again. */
  private async propose(horizon: number): Promise<Skipping | undefined> {
    const proposal = await this.proposeNewModel(horizon);
    if (proposal || horizon >= this.trials.length) return proposal;
    await this.waitForTrialsBefore(Infinity);
    return this.signal.aborted ? undefined : this.proposeNewModel(Infinity);
  }

  /** Skips proposals that would repeat a model, so that they use none of the budget. */
  private async proposeNewModel(horizon: number): Promise<Skipping | undefined> {
    const seen = (): TrialRecord[] =>
      this.trials.map((trial, index) => (index < horizon ? trial : { ...trial, state: "running", values: null }));
    const skipped: NonNullable<TrialDetails["skipped"]> = [];
    for (;;) {
      const proposal = this.stage.propose(withSkipped(seen(), skipped));
      const repeats = proposal?.replaceable && (await this.equivalents.find(proposal.params, this.trials));
      // What follows depends on results, which the first few trials of a sampler have not waited for.
      if (repeats) await this.waitForTrialsBefore(horizon);
      const original = repeats && skipped.length < MOST_SKIPPED && (await this.originalOf(proposal.params, seen()));
      if (!original || this.signal.aborted) return proposal && { ...proposal, ...(skipped.length > 0 && { skipped }) };
      skipped.push({ params: proposal.params, same_as: original.number });
    }
  }

  private newTrial({ params, given, skipped }: Skipping): TrialRecord {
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
      details: { ...(given && { given }), ...(skipped && { skipped }) },
    };
  }

  /** Takes the result of `original`, once that has ended. If it has none, the trial runs after all. */
  private async repeat(
    trial: TrialRecord,
    original: TrialRecord,
    run: () => Promise<TrialRecord>,
  ): Promise<TrialRecord> {
    const { store } = this.search;
    const index = this.trials.findIndex(({ number }) => number === original.number);
    store.putTrial(trial);
    await this.running.get(index);
    const ended = this.trials[index];
    if ((ended.state !== "complete" && ended.state !== "pruned") || !this.leaderboard.applies(trial)) return run();
    const copy = copyResult(trial, ended);
    store.putTrial(copy);
    return copy;
  }

  private launch(index: number, trial: TrialRecord, horizon: number, original?: TrialRecord): void {
    const { search, stage, leaderboard, trials, signal } = this;
    trials[index] = trial;
    const incumbent = stage.pruning ? leaderboard.incumbentBefore(trials[horizon].number) : undefined;
    const run = (): Promise<TrialRecord> => runTrial({ search, stage, leaderboard, incumbent, signal }, trial);
    const task = (original ? this.repeat(trial, original, run) : run())
      .then((ended) => {
        trials[index] = ended;
        if (ended.state === "running") return;
        const best = leaderboard.answer()?.trial;
        const counts = { done: ++this.done, total: this.total };
        search.reporter.emit({ type: "trial", trial: viewOf(ended), best: best ? viewOf(best) : null, ...counts });
        // A stage that races on a part of the data does not need the float model on the rest yet.
        return stage.job?.samples ? undefined : search.runner.lock.shared(search.finishFloat);
      })
      .catch((error: unknown) => this.failed.abort(error))
      .finally(() => this.running.delete(index));
    this.running.set(index, task);
  }
}

const weaklyDominates = (a: number[], b: number[]): boolean => a.every((loss, at) => loss <= b[at]);

/** Whether `stop_at` or `patience` ends a search after these trials. Joining the Pareto front counts as a gain. */
function earlyStop(
  config: StoppingSettings,
  seen: readonly TrialRecord[],
  admits: (trial: TrialRecord) => boolean,
): StopReason | undefined {
  const { stop_at, patience = Infinity, direction, objectives } = config;
  const directions = directionsOf(objectives, direction);
  let front: number[][] = [];
  let sinceGain = 0;
  for (const trial of seen) {
    if (front.length > 0) sinceGain++;
    if (trial.state !== "complete" || !admits(trial)) continue;
    if (stop_at !== undefined && gain(detailsOf(trial).value as number, stop_at, direction) >= 0) return "stop_at";
    const losses = toLosses(trial.values as number[], directions);
    if (front.some((member) => weaklyDominates(member, losses))) continue;
    front = [...front.filter((member) => !weaklyDominates(losses, member)), losses];
    sinceGain = 0;
  }
  return sinceGain >= patience ? "patience" : undefined;
}
