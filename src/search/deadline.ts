import { startTimer } from "../common/timer.js";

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
