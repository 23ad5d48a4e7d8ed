import { gain } from "../../evaluation/metrics/metric.js";
import type { Incumbent } from "../../evaluation/pruner.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import type { TrialResult } from "../../trial/job.js";
import { detailsOf } from "../results/notes.js";
import { beats, bestOf } from "../results/ranking.js";
import type { SearchContext } from "../setup/search-context.js";
import type { Strategy, Verdict } from "../strategies/strategy.js";
import { saveBest } from "./best-model.js";

function termsToBytes(terms: Float64Array): Uint8Array {
  return new Uint8Array(terms.buffer, terms.byteOffset, terms.byteLength);
}

function termsFromBytes(bytes: Uint8Array): Float64Array {
  return new Float64Array(new Uint8Array(bytes).buffer);
}

/** Who is ahead: for pruning to race against, and to keep `best_model.onnx` up to date. */
export class Leaderboard {
  private latest?: { trials: readonly TrialRecord[]; contenders: TrialRecord[]; verdict?: Verdict };

  /** `onAnswer` is called whenever the study has a model to show. */
  constructor(
    private readonly search: SearchContext,
    private readonly strategy: Strategy,
    private readonly onAnswer: () => void,
  ) {
    if (this.verdict()) onAnswer();
  }

  applies(trial: TrialRecord): boolean {
    return this.strategy.applies(trial);
  }

  verdict(): Verdict | undefined {
    return this.standings().verdict;
  }

  /** The best of the trials numbered below `number`. */
  incumbentBefore(number: number): Incumbent | undefined {
    const best = this.bestBefore(number);
    const bytes = best && this.search.store.blob(`rival/${best.number}`);
    return bytes && { terms: termsFromBytes(bytes), direction: this.search.config.direction };
  }

  /** Hands back those of `trials` that were pruned in favour of a trial that has left the space, and may now win. */
  reopenPruned(trials: readonly TrialRecord[]): void {
    const { store, config } = this.search;
    if (store.trials().every((trial) => this.applies(trial))) return;
    const best = this.bestBefore(Infinity);
    for (const trial of trials.filter((each) => each.state === "pruned" && this.applies(each))) {
      const { value, given } = detailsOf(trial);
      if (best && gain(value as number, detailsOf(best).value as number, config.direction) <= 0) continue;
      const unscored = { values: null, attempts: 0, finishedAt: null };
      store.putTrial({ ...trial, ...unscored, state: "running", details: given ? { given } : {} });
    }
  }

  /** Keeps a trial's per-sample terms if later ones may have to race it. */
  keepIfIncumbent(trial: TrialRecord, { score }: TrialResult): void {
    const { job, config, store } = this.search;
    const terms = score.terms[job.metrics[0]];
    const best = this.bestBefore(trial.number);
    if (!terms || job.evaluator || (best && !beats(trial, best, config.direction))) return;
    store.putBlob(`rival/${trial.number}`, termsToBytes(terms));
  }

  saveIfBest(trial: TrialRecord, { model }: TrialResult): void {
    const { bytes } = model;
    if (bytes && this.verdict()?.trial?.number === trial.number) saveBest(this.search, trial, { ...model, bytes });
    this.onAnswer();
  }

  private bestBefore(number: number): TrialRecord | undefined {
    const earlier = this.standings().contenders.filter((trial) => trial.number < number);
    return bestOf(earlier, this.search.config.direction);
  }

  private standings(): { contenders: TrialRecord[]; verdict?: Verdict } {
    const trials = this.search.store.trials();
    if (this.latest?.trials !== trials) {
      const complete = trials.filter(({ state }) => state === "complete");
      const contenders = complete.filter((trial) => this.applies(trial));
      // An outdated answer is better than none.
      const verdict = this.strategy.verdict(contenders.length > 0 ? contenders : complete);
      this.latest = { trials, contenders, verdict };
    }
    return this.latest;
  }
}
