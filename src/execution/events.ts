import { appendFileSync } from "node:fs";
import type { TrialState } from "../optimizer/storage/storage.js";
import type { JsonObject } from "../util/json.js";
import { showNumber, showSeconds } from "../util/words.js";

/**
 * An event that a running search passes to `onProgress`. Later versions may add types, so ignore unknown ones.
 *
 * @example
 * const onProgress = (event: SearchEvent) => {
 *   if (event.type === "trial") console.log(`trial ${event.trial.number} scored ${event.trial.value}`);
 * };
 */
export type SearchEvent =
  /** A sentence for the user. A `warning` points to something that may need fixing. */
  | { type: "note" | "warning"; message: string }
  /** A stage begins or resumes, with `done` of its `total` trials ended. `total` is null if it is unknown. */
  | { type: "stage"; stage: string; done: number; total: number | null }
  /** Trial `number` has done `done` of the `total` units of `step`. `number` is -1 for work between trials. */
  | { type: "step"; number: number; step: string; done: number; total: number }
  /** A trial ended. `best` is the study's winner so far, and `done` and `total` count the trials of its stage. */
  | { type: "trial"; trial: SearchTrial; best: SearchTrial | null; done: number; total: number | null };

/** A trial as events and reports show it. A field is null if it was not measured, or is not known yet. */
export interface SearchTrial {
  number: number;
  stage: string;
  state: TrialState;
  params: JsonObject;
  /** The score by the study's metric. For a pruned trial, it is an estimate from the samples that were evaluated. */
  value: number | null;
  error: string | null;
  metrics: Record<string, number>;
  size_bytes: number | null;
  latency_ms: number | null;
  /** The number of evaluation samples that the built-in metrics were computed on. */
  samples: number | null;
  /** When the trial started, in ISO 8601. */
  started_at: string;
  seconds: number | null;
  /** The host, process and thread that ran the trial. */
  worker: string | null;
  cpu: string | null;
  runtime: string | null;
}

export interface RunOptions {
  /** Aborting this signal stops the search cleanly, so that it can be resumed. */
  signal?: AbortSignal;
  /** Receives each note, warning and step as it happens. */
  onProgress?(event: SearchEvent): void;
}

export function describeTrial({ number, state, value, error, seconds }: SearchTrial): string {
  const score = value === null ? "" : showNumber(value);
  const outcome = state === "failed" ? `failed: ${error}` : state === "pruned" ? `pruned at about ${score}` : score;
  return `trial ${number} (${showSeconds(seconds ?? 0)}): ${outcome}`;
}

function logLineOf(event: SearchEvent): string | undefined {
  if (event.type === "step") return undefined;
  if (event.type === "stage") return `stage ${event.stage}: ${event.done} trials done`;
  if (event.type === "trial") return `${describeTrial(event.trial)} ${JSON.stringify(event.trial.params)}`;
  return event.type === "warning" ? `warning: ${event.message}` : event.message;
}

/** Passes events to the listener, keeps the warnings for the summary, and writes the log. */
export class Reporter {
  readonly warnings: string[] = [];
  private unwritten = "";
  private logPath?: string;

  constructor(private readonly listener?: (event: SearchEvent) => void) {}

  /** Starts to write the log to a file, beginning with the lines that were logged so far. */
  logTo(path: string): void {
    this.logPath = path;
    this.flush();
  }

  note(message: string): void {
    this.emit({ type: "note", message });
  }

  /** Emits a warning, unless the same one was emitted before. */
  warn(message: string): void {
    if (this.warnings.includes(message)) return;
    this.warnings.push(message);
    this.emit({ type: "warning", message });
  }

  emit(event: SearchEvent): void {
    const line = logLineOf(event);
    if (line !== undefined) {
      this.unwritten += `${new Date().toISOString()} ${line}\n`;
      this.flush();
    }
    this.listener?.(event);
  }

  private flush(): void {
    if (!this.logPath || !this.unwritten) return;
    appendFileSync(this.logPath, this.unwritten);
    this.unwritten = "";
  }
}
