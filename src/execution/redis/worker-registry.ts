import type { Machine } from "../../trial/job.js";
import { counted } from "../../util/words.js";
import type { Reporter } from "../events.js";
import type { Status } from "./messages.js";

const FIRST_REMINDER_MS = 3000;
const REMINDER_MS = 60_000;

export interface WorkerRegistryOptions {
  reporter: Reporter;
  /** The queue's address, without its password. */
  shown: string;
  leaseMs: number;
  jobs: number;
  /** The coordinator's. */
  machine: Machine;
}

function kindOf({ cpu, runtime }: Machine): string {
  return `${cpu.model}${cpu.exact_int8 === false ? " without VNNI" : ""} (${runtime})`;
}

/** The workers that a coordinator has heard from lately, and what its user should know about them. */
export class WorkerRegistry {
  private readonly workers = new Map<string, Status & { heardAt: number }>();
  private remindAt?: number;
  private reminded = false;
  private toldOfIdleSlots = false;

  constructor(private readonly options: WorkerRegistryOptions) {}

  serving(): Status[] {
    return [...this.workers.values()].filter(({ state }) => state === "serving");
  }

  /** Once the study is `over`, comings and goings are no news. */
  hear(status: Status, over: boolean): void {
    const { reporter, machine: own } = this.options;
    const { worker, state, slots, machine, reason } = status;
    const before = this.workers.get(worker)?.state;
    if (state === "left") this.workers.delete(worker);
    else this.workers.set(worker, { ...status, heardAt: performance.now() });
    if (state === before || over) return;
    if (state === "refusing") reporter.warn(`Worker ${worker} can't take this study: ${reason}`);
    if (state === "left" && before === "serving") reporter.note(`Worker ${worker} left.`);
    if (state !== "serving") return;
    reporter.note(`Worker ${worker} joined, with ${counted(slots, "job")}.`);
    if (machine && kindOf(machine) !== kindOf(own)) {
      reporter.warn(
        `Mixed hardware or runtimes: a worker has ${kindOf(machine)}, and this machine ${kindOf(own)}. ` +
          "The same model can score differently on each.",
      );
    }
  }

  /** Call it often. `waiting` is whether any trial is. */
  review(waiting: boolean): void {
    const now = performance.now();
    for (const { worker, state, heardAt } of this.workers.values()) {
      if (now - heardAt < this.options.leaseMs) continue;
      this.workers.delete(worker);
      if (state === "serving") this.options.reporter.note(`Worker ${worker} went silent; its trials will run again.`);
    }
    const slots = this.serving().reduce((sum, status) => sum + status.slots, 0);
    this.tellOfIdleSlots(slots);
    this.remindAt = waiting && slots === 0 ? (this.remindAt ?? now + FIRST_REMINDER_MS) : undefined;
    if (this.remindAt === undefined || now < this.remindAt) return;
    this.remindAt = now + REMINDER_MS;
    this.tellOfNoWorker();
  }

  private tellOfIdleSlots(slots: number): void {
    const { jobs, reporter } = this.options;
    if (slots <= jobs || this.toldOfIdleSlots) return;
    this.toldOfIdleSlots = true;
    reporter.note(`The workers can run ${slots} trials at once, but n_jobs is ${jobs}. Raise --jobs to use them all.`);
  }

  private tellOfNoWorker(): void {
    const { reporter, shown } = this.options;
    const busy = [...this.workers.values()].filter(({ state }) => state === "busy").length;
    const why = busy > 0 ? ` (${busy} busy with another)` : "";
    const message = `No worker is serving this study${why}. Waiting for one: quantsearch worker --queue ${shown}`;
    // A warning shows even under --quiet, but only once. It is stale by the end, so it stays out of the summary.
    reporter.emit({ type: this.reminded ? "note" : "warning", message });
    this.reminded = true;
  }
}
