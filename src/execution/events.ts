import { appendFileSync } from "node:fs";
import type { TrialState } from "../optimizer/storage/storage.js";
import type { JsonObject } from "../util/json.js";
import { showNumber, showSeconds } from "../util/words.js";

/** What a running search tells `onProgress`. Later versions may add types, so ignore those you don't know. */
export type SearchEvent =
  | { type: "note" | "warning"; message: string }
  /** A stage begins or continues. `total` is null when only the space's size limits it. */
  | { type: "stage"; stage: string; done: number; total: number | null }
  /** How far a running trial has come. `number` is -1 for work between trials. */
  | { type: "step"; number: number; step: string; done: number; total: number }
  /** A trial ended. `done` counts within its stage. */
  | { type: "trial"; trial: SearchTrial; best: SearchTrial | null; done: number; total: number | null };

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

/** Passes events on, keeps the warnings for the summary, and writes the log. */
export class Reporter {
  readonly warnings: string[] = [];
  private unwritten = "";
  private logPath?: string;

  constructor(private readonly listener?: (event: SearchEvent) => void) {}

  /** What was said before goes there too. */
  logTo(path: string): void {
    this.logPath = path;
    this.flush();
  }

  note(message: string): void {
    this.emit({ type: "note", message });
  }

  /** Each warning is given once. */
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

/** A trial as users see it. */
export interface SearchTrial {
  number: number;
  stage: string;
  state: TrialState;
  params: JsonObject;
  /** For a pruned trial, an estimate from the samples that it saw. */
  value: number | null;
  error: string | null;
  metrics: Record<string, number>;
  size_bytes: number | null;
  latency_ms: number | null;
  /** How many evaluation samples it was scored on, by the built-in metrics. */
  samples: number | null;
  /** ISO 8601. */
  started_at: string;
  seconds: number | null;
  /** Host, process and thread. */
  worker: string | null;
  cpu: string | null;
  runtime: string | null;
}

export interface RunOptions {
  /** Stops the search cleanly; it can be resumed. */
  signal?: AbortSignal;
  onProgress?(event: SearchEvent): void;
}
