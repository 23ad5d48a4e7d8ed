import type { Machine } from "../../trial/job.js";
import { counted } from "../../util/words.js";
import type { Reporter } from "../events.js";
import type { WorkerStatus } from "./messages.js";

const FIRST_REMINDER_MS = 3000;
const REMINDER_MS = 60_000;

interface WorkerRegistryOptions {
  reporter: Reporter;
  /** The queue's address, without its password. */
  shown: string;
  leaseMs: number;
  jobs: number;
  /** The coordinator's own machine. */
  machine: Machine;
}

function describeMachine({ cpu, runtime }: Machine): string {
  return `${cpu.model}${cpu.exact_int8 === false ? " without VNNI" : ""} (${runtime})`;
}

/** Tracks workers by their heartbeats, and tells the user when they join, leave, refuse or are missing. */
export class WorkerRegistry {
  private readonly workers = new Map<string, WorkerStatus & { lastSeen: number }>();
  private remindAt?: number;
  private reminded = false;
  private reportedIdleSlots = false;

  constructor(private readonly options: WorkerRegistryOptions) {}

  serving(): WorkerStatus[] {
    return [...this.workers.values()].filter(({ state }) => state === "serving");
  }

  /** Records a worker's heartbeat. Once the study is `over`, changes of state are no longer reported. */
  update(status: WorkerStatus, over: boolean): void {
    const { reporter, machine: own } = this.options;
    const { worker, state, slots, machine, reason } = status;
    const before = this.workers.get(worker)?.state;
    if (state === "left") this.workers.delete(worker);
    else this.workers.set(worker, { ...status, lastSeen: performance.now() });
    if (state === before || over) return;
    if (state === "refusing") reporter.warn(`Worker ${worker} can't take this study: ${reason}`);
    if (state === "left" && before === "serving") reporter.note(`Worker ${worker} left.`);
    if (state !== "serving") return;
    reporter.note(`Worker ${worker} joined, with ${counted(slots, "job")}.`);
    if (machine && describeMachine(machine) !== describeMachine(own)) {
      reporter.warn(
        `Mixed hardware or runtimes: a worker has ${describeMachine(machine)}, and this machine ${describeMachine(own)}. ` +
          "The same model can score differently on each.",
      );
    }
  }

  /** Drops silent workers, and warns if trials are `waiting` with no worker to run them. Call it periodically. */
  checkWorkers(waiting: boolean): void {
    const now = performance.now();
    for (const { worker, state, lastSeen } of this.workers.values()) {
      if (now - lastSeen < this.options.leaseMs) continue;
      this.workers.delete(worker);
      if (state === "serving") this.options.reporter.note(`Worker ${worker} went silent; its trials will run again.`);
    }
    const slots = this.serving().reduce((sum, status) => sum + status.slots, 0);
    this.reportIdleSlots(slots);
    this.remindAt = waiting && slots === 0 ? (this.remindAt ?? now + FIRST_REMINDER_MS) : undefined;
    if (this.remindAt === undefined || now < this.remindAt) return;
    this.remindAt = now + REMINDER_MS;
    this.reportNoWorker();
  }

  private reportIdleSlots(slots: number): void {
    const { jobs, reporter } = this.options;
    if (slots <= jobs || this.reportedIdleSlots) return;
    this.reportedIdleSlots = true;
    reporter.note(`The workers can run ${slots} trials at once, but n_jobs is ${jobs}. Raise --jobs to use them all.`);
  }

  private reportNoWorker(): void {
    const { reporter, shown } = this.options;
    const busy = [...this.workers.values()].filter(({ state }) => state === "busy").length;
    const why = busy > 0 ? ` (${busy} busy with another)` : "";
    const message = `No worker is serving this study${why}. Waiting for one: quantsearch worker --queue ${shown}`;
    // Only the first reminder is a warning, which shows even with --quiet. It bypasses `reporter.warn` to stay out of
    // the summary, where it would be stale.
    reporter.emit({ type: this.reminded ? "note" : "warning", message });
    this.reminded = true;
  }
}
