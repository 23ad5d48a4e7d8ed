import { startTimer } from "../../util/control.js";
import { counted } from "../../util/words.js";
import { type Outcome, readNote, type StopReason, writeNote } from "../results/notes.js";
import type { Strategy } from "../strategies/strategy.js";
import { type FinalizeContext, finalizeBest, Leaderboard } from "./leaderboard.js";
import { type StageContext, StageRun } from "./run-stage.js";

/** Runs a strategy's stages, and stores the winner and the outcome. `started` is a `performance.now()` time. */
export async function runStages(
  search: StageContext & FinalizeContext,
  strategy: Strategy,
  deadline: Deadline,
  started: number,
): Promise<StopReason> {
  const { store, reporter } = search;
  const leaderboard = new Leaderboard(search, strategy, () => deadline.answered());
  const outdated = store.trials().flatMap((trial) => (leaderboard.applies(trial) ? [] : [trial.number]));
  if (outdated.length > 0) {
    reporter.note(`${counted(outdated.length, "earlier trial")} used choices that have left the space, and can't win.`);
  }
  const seconds = readNote(store, "outcome")?.seconds ?? 0;
  const record = (outcome: Partial<Outcome>): void =>
    writeNote(store, "outcome", { warnings: reporter.warnings, outdated, seconds, ...outcome });
  record({});

  let reason: StopReason = "n_trials";
  for await (const stage of strategy.stages()) {
    reason = await new StageRun(search, stage, leaderboard).run();
    if (reason === "interrupted") break;
  }
  if (reason === "interrupted" && deadline.signal.aborted) reason = "timeout";
  const answer = leaderboard.answer();
  await Promise.all([search.finishFloat(), answer && finalizeBest(search, answer.trial, reason !== "interrupted")]);
  record({
    stop_reason: reason,
    goal: answer?.goal,
    budget: answer?.budget,
    seconds: seconds + (performance.now() - started) / 1000,
  });
  return reason;
}

/** A study's `timeout`. Its signal aborts once the time is up and the study has a model to return. */
export class Deadline {
  readonly cancel: () => void;
  private readonly controller = new AbortController();
  readonly signal = this.controller.signal;
  private readonly waitingFor = new Set(["time", "answer"]);

  constructor(seconds: number | undefined) {
    this.cancel = seconds === undefined ? (): void => {} : startTimer(seconds, () => this.satisfy("time"));
  }

  answered(): void {
    this.satisfy("answer");
  }

  private satisfy(what: string): void {
    this.waitingFor.delete(what);
    if (this.waitingFor.size === 0) this.controller.abort();
  }
}
