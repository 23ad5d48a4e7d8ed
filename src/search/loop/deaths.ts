import type { Store, TrialRecord } from "../../store/store.js";

/*
 * A trial that was running when the process died may have been the cause, or a bystander of a reboot or a scheduler.
 * One that is the cause dies at the same point each time, so on its reruns we keep writing down where it is.
 */

interface Place {
  step: string;
  /** Milliseconds into the step. */
  after: number;
}

const SAME_DEATHS = 3;
/** For a trial that kills at no fixed point, as one that runs out of memory may. */
const MOST_DEATHS = 20;
const HEARTBEAT_MS = 50;

function alike(a: Place, b: Place): boolean {
  return a.step === b.step && Math.abs(a.after - b.after) <= 2 * HEARTBEAT_MS + 0.3 * Math.max(a.after, b.after);
}

export class DeathWatch {
  /** Why the trial should not be run again, if so. */
  readonly verdict?: string;
  private readonly key: string;
  private readonly suspect: boolean;
  private readonly deaths: Place[];
  private heartbeat?: NodeJS.Timeout;
  private step?: string;

  constructor(
    private readonly store: Store,
    { number, attempts }: TrialRecord,
  ) {
    this.key = `deaths/${number}`;
    this.suspect = attempts > 0;
    this.deaths = this.suspect ? ((store.note(this.key) as Place[] | undefined) ?? []) : [];
    const latest = this.deaths.slice(-SAME_DEATHS);
    const repeats = latest.length === SAME_DEATHS && latest.every((place) => alike(place, latest[0]));
    if (repeats || this.deaths.length >= MOST_DEATHS) {
      this.verdict = `the process died ${attempts} times during this trial, last while ${latest.at(-1)?.step}`;
    }
  }

  reached(step: string): void {
    if (!this.suspect || step === this.step) return;
    this.stop();
    this.step = step;
    const since = performance.now();
    const write = (): void => {
      try {
        this.store.putNote(this.key, [...this.deaths, { step, after: Math.round(performance.now() - since) }]);
      } catch {
        // Whatever is wrong with the store will be reported when the trial is written to it.
      }
    };
    write();
    this.heartbeat = setInterval(write, HEARTBEAT_MS);
  }

  stop(): void {
    clearInterval(this.heartbeat);
  }

  /** The trial ended, or was stopped cleanly. */
  forget(): void {
    if (this.suspect) this.store.putNote(this.key, undefined);
  }
}
