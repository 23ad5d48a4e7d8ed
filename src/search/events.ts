import { appendFileSync } from "node:fs";
import { showNumber, showSeconds } from "../common/words.js";
import type { SearchTrial } from "./results/trials.js";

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
