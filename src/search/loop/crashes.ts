import { EVALUATOR_STEP } from "../../execution/runner.js";
import type { Storage, TrialRecord } from "../../optimizer/storage/storage.js";

/*
 * A trial that was running when the process died may have been the cause, or a bystander of a reboot or a scheduler.
 * One that is the cause dies at the same point each time, so on its reruns we keep writing down where it is.
 */

export interface Place {
  step: string;
  /** Milliseconds into the step. */
  after: number;
}

/**
 * By how many the deaths at one point must outnumber the others, and how far apart two at that point may be. An
 * evaluator is the likelier culprit, and its process starts less punctually than our own steps.
 */
const PROOF = { evaluator: { lead: 3, slackMs: 100 }, own: { lead: 5, slackMs: 30 } };
/** For a trial that kills at no fixed point, as one that runs out of memory may. */
const MOST_DEATHS = 20;
/** A heartbeat comes after this share of the time that the step has taken, within these bounds. */
const HEARTBEAT = { share: 0.05, shortestMs: 15, longestMs: 1000 };

/** Whether these deaths, oldest first, are too alike or too many to be chance. */
export function crashesRepeatably(deaths: readonly Place[]): boolean {
  const last = deaths.at(-1);
  if (!last) return false;
  const { lead, slackMs } = last.step === EVALUATOR_STEP ? PROOF.evaluator : PROOF.own;
  const alike = deaths.filter(
    ({ step, after }) =>
      step === last.step && Math.abs(after - last.after) <= slackMs + 0.3 * Math.max(after, last.after),
  ).length;
  return alike - (deaths.length - alike) >= lead || deaths.length >= MOST_DEATHS;
}

export class CrashTracker {
  /** Why the trial should not be run again, if so. */
  readonly verdict?: string;
  private readonly key: string;
  private readonly suspect: boolean;
  private readonly deaths: Place[];
  private heartbeat?: NodeJS.Timeout;
  private step?: string;

  constructor(
    private readonly store: Storage,
    { number, attempts }: TrialRecord,
  ) {
    this.key = `deaths/${number}`;
    this.suspect = attempts > 0;
    this.deaths = this.suspect ? ((store.note(this.key) as Place[] | undefined) ?? []) : [];
    if (crashesRepeatably(this.deaths)) {
      this.verdict = `the process died ${attempts} times during this trial, last while ${this.deaths.at(-1)?.step}`;
    }
  }

  reached(step: string): void {
    if (!this.suspect || step === this.step) return;
    this.stop();
    this.step = step;
    const since = performance.now();
    const write = (): void => {
      const after = Math.round(performance.now() - since);
      const { share, shortestMs, longestMs } = HEARTBEAT;
      this.heartbeat = setTimeout(write, Math.min(Math.max(share * after, shortestMs), longestMs));
      try {
        this.store.putNote(this.key, [...this.deaths, { step, after }]);
      } catch {
        // Whatever is wrong with the store will be reported when the trial is written to it.
      }
    };
    write();
  }

  stop(): void {
    clearTimeout(this.heartbeat);
  }

  /** The trial ended, or was stopped cleanly. */
  forget(): void {
    if (this.suspect) this.store.putNote(this.key, undefined);
  }
}
