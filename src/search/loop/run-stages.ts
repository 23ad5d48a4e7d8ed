import { startTimer } from "../../util/control.js";
import { counted } from "../../util/words.js";
import { type Outcome, readNote, type StopReason, writeNote } from "../results/notes.js";
import type { SearchContext } from "../setup/search-context.js";
import type { Strategy } from "../strategies/strategy.js";
import { settleBest } from "./best-model.js";
import { Leaderboard } from "./leaderboard.js";
import { runStage } from "./run-stage.js";

/** Runs a strategy's stages, and leaves the winner and the outcome in the store. `started` is by `performance.now`. */
export async function runStages(
  search: SearchContext,
  strategy: Strategy,
  deadline: Deadline,
  started: number,
): Promise<StopReason> {
  const { store, reporter } = search;
  const board = new Leaderboard(search, strategy, () => deadline.answered());
  const outdated = store.trials().flatMap((trial) => (board.applies(trial) ? [] : [trial.number]));
  if (outdated.length > 0) {
    reporter.note(`${counted(outdated.length, "earlier trial")} used choices that have left the space, and can't win.`);
  }
  const seconds = readNote(store, "outcome")?.seconds ?? 0;
  const record = (outcome: Partial<Outcome>): void =>
    writeNote(store, "outcome", { warnings: reporter.warnings, outdated, seconds, ...outcome });
  record({});

  let reason: StopReason = "n_trials";
  for await (const stage of strategy.stages()) {
    reason = await runStage(search, stage, board);
    if (reason === "interrupted") break;
  }
  if (reason === "interrupted" && deadline.signal.aborted) reason = "timeout";
  const verdict = board.verdict();
  if (verdict) await settleBest(search, verdict.trial, reason !== "interrupted");
  record({ stop_reason: reason, goal: verdict?.goal, seconds: seconds + (performance.now() - started) / 1000 });
  return reason;
}

/** A study's `timeout`. It aborts when the time is up, but not before there is a model to show for it. */
export class Deadline {
  readonly cancel: () => void;
  private readonly controller = new AbortController();
  private readonly waitingFor = new Set(["time", "answer"]);

  constructor(seconds: number | undefined) {
    this.cancel = seconds === undefined ? (): void => {} : startTimer(seconds, () => this.arrive("time"));
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }

  answered(): void {
    this.arrive("answer");
  }

  private arrive(what: string): void {
    this.waitingFor.delete(what);
    if (this.waitingFor.size === 0) this.controller.abort();
  }
}
