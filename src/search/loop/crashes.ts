// Decides whether a trial crashes the process. A trial that was running when the process died may be innocent, as after
// a reboot. One that is the cause crashes at the same point each time, so each rerun records how far it got.

import { EVALUATOR_STEP } from "../../execution/runner.js";
import type { Storage, TrialRecord } from "../../optimizer/storage/storage.js";

export interface CrashPoint {
  step: string;
  /** The time since the step began, in milliseconds. */
  after: number;
}

/**
 * A trial is blamed once the crashes at one point outnumber its others by `lead`. Crashes within `slackMs` count as one
 * point. An evaluator is a likelier cause than our own steps, and its start-up time varies more.
 */
const THRESHOLDS = { evaluator: { lead: 3, slackMs: 100 }, own: { lead: 5, slackMs: 30 } };
/** This limit stops a trial that crashes at no fixed point, such as one that runs out of memory. */
const MAX_CRASHES = 20;
/** Progress is recorded at intervals of this share of the step's elapsed time, within these bounds. */
const HEARTBEAT = { share: 0.05, shortestMs: 15, longestMs: 1000 };

/** Whether these crashes, oldest first, are too alike or too many to be chance. */
export function crashesRepeatably(crashes: readonly CrashPoint[]): boolean {
  const last = crashes.at(-1);
  if (!last) return false;
  const { lead, slackMs } = last.step === EVALUATOR_STEP ? THRESHOLDS.evaluator : THRESHOLDS.own;
  const alike = crashes.filter(
    ({ step, after }) =>
      step === last.step && Math.abs(after - last.after) <= slackMs + 0.3 * Math.max(after, last.after),
  ).length;
  return alike - (crashes.length - alike) >= lead || crashes.length >= MAX_CRASHES;
}

export class CrashTracker {
  /** The error to fail the trial with, if it should not run again. */
  readonly failure?: string;
  private readonly key: string;
  private readonly isRerun: boolean;
  private readonly crashes: CrashPoint[];
  private heartbeat?: NodeJS.Timeout;
  private step?: string;

  constructor(
    private readonly store: Storage,
    { number, attempts }: TrialRecord,
  ) {
    this.key = `deaths/${number}`;
    this.isRerun = attempts > 0;
    this.crashes = this.isRerun ? ((store.note(this.key) as CrashPoint[] | undefined) ?? []) : [];
    if (crashesRepeatably(this.crashes)) {
      this.failure = `the process died ${attempts} times during this trial, last while ${this.crashes.at(-1)?.step}`;
    }
  }

  reached(step: string): void {
    if (!this.isRerun || step === this.step) return;
    this.stop();
    this.step = step;
    const since = performance.now();
    const write = (): void => {
      const after = Math.round(performance.now() - since);
      const { share, shortestMs, longestMs } = HEARTBEAT;
      this.heartbeat = setTimeout(write, Math.min(Math.max(share * after, shortestMs), longestMs));
      try {
        this.store.putNote(this.key, [...this.crashes, { step, after }]);
      } catch {
        // A storage error is reported later, when the trial itself is written.
      }
    };
    write();
  }

  stop(): void {
    clearTimeout(this.heartbeat);
  }

  /** Deletes the trial's crash history, once it has ended or was stopped cleanly. */
  forget(): void {
    if (this.isRerun) this.store.putNote(this.key, undefined);
  }
}
