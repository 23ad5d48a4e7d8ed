import type { SearchTrial } from "../../execution/events.js";
import { describeTrial, type RunOptions, type SearchEvent } from "../../execution/events.js";
import { showBytes, showMilliseconds, showNumber, showSeconds } from "../../util/words.js";
import { printable, untilInterrupted } from "./print.js";

const BAR_WIDTH = 20;
const REDRAW_MS = 100;
/** When stderr is not a terminal, print the current step after this long without output. */
const SILENCE_MS = 30_000;

type Output = Pick<NodeJS.WriteStream, "write" | "isTTY" | "columns">;

function showCosts({ state, size_bytes, latency_ms }: SearchTrial): string {
  const costs = [size_bytes && showBytes(size_bytes), latency_ms && showMilliseconds(latency_ms)].filter(Boolean);
  return state === "complete" ? costs.map((cost) => `, ${cost}`).join("") : "";
}

/** Shows progress: on a terminal as a bar with the best score and the time left, and elsewhere as plain lines. */
export class Progress {
  private readonly live: boolean;
  private readonly warned = new Set<string>();
  private stage?: { name: string; done: number; total: number | null; doneBefore: number; since: number };
  private best = "";
  private step = "";
  private drawn = false;
  private wroteAt = performance.now();

  constructor(
    private readonly output: Output,
    private readonly quiet = false,
  ) {
    this.live = output.isTTY === true && process.env.TERM !== "dumb" && !quiet;
  }

  handle(event: SearchEvent): void {
    if (event.type === "warning" && !this.warned.has(event.message)) {
      this.warned.add(event.message);
      this.line(`warning: ${event.message}`);
    }
    if (this.quiet) return;
    if (event.type === "note") this.line(event.message);
    if (event.type === "stage") {
      const { stage: name, done, total } = event;
      this.stage = { name, done, total, doneBefore: done, since: performance.now() };
      this.draw();
    }
    if (event.type === "step") this.showStep(event);
    if (event.type === "trial") this.showTrial(event);
  }

  clear(): void {
    if (this.drawn) this.output.write("\r\x1b[K");
    this.drawn = false;
  }

  line(text: string): void {
    this.clear();
    this.output.write(`${printable(text)}\n`);
    this.wroteAt = performance.now();
    this.draw();
  }

  private showStep({ number, step, done, total }: Extract<SearchEvent, { type: "step" }>): void {
    this.step = `${this.stage && number >= 0 ? `trial ${number}: ` : ""}${step}${total > 1 ? ` ${done}/${total}` : ""}`;
    const silent = performance.now() - this.wroteAt;
    if (this.live && silent > REDRAW_MS) this.draw();
    if (!this.live && silent > SILENCE_MS) this.line(this.step);
  }

  private showTrial({ trial, best, done, total }: Extract<SearchEvent, { type: "trial" }>): void {
    if (this.stage) Object.assign(this.stage, { done, total });
    if (best && best.value !== null)
      this.best = `best ${showNumber(best.value)}${showCosts(best)} (trial ${best.number})`;
    this.step = "";
    const isBest = best?.number === trial.number;
    const outcome = `${describeTrial(trial)}${showCosts(trial)}${isBest ? ", the best so far" : ""}`;
    if (!this.live) this.line(`[${done}/${total ?? "?"}] ${outcome}`);
    else if (isBest || trial.state === "failed") this.line(outcome);
    else this.draw();
  }

  private bar(): string[] {
    if (!this.stage) return [];
    const { name, done, total, doneBefore, since } = this.stage;
    if (total === null) return [`${name} ${done}`];
    const filled = Math.round((BAR_WIDTH * done) / Math.max(total, 1));
    const left = ((performance.now() - since) / 1000 / (done - doneBefore)) * (total - done);
    return [
      `${name} ${"█".repeat(filled)}${"░".repeat(BAR_WIDTH - filled)} ${done}/${total}`,
      // The first trial is the cheapest, so it says little about the rest.
      done > doneBefore + 1 ? `${showSeconds(left)} left` : "",
    ];
  }

  private draw(): void {
    if (!this.live) return;
    const text = printable([...this.bar(), this.best, this.step].filter(Boolean).join("  "));
    this.output.write(`\r${text.slice(0, (this.output.columns || 80) - 1)}\x1b[K`);
    this.drawn = true;
    this.wroteAt = performance.now();
  }
}

/** Runs `work` with its progress on stderr, and Ctrl-C wired to its signal. */
export async function withProgress<Result>(
  { quiet }: { quiet?: boolean },
  work: (options: RunOptions, progress: Progress) => Promise<Result>,
): Promise<Result> {
  const progress = new Progress(process.stderr, quiet);
  try {
    return await untilInterrupted(
      (signal) => work({ signal, onProgress: (event) => progress.handle(event) }, progress),
      () => progress.line("Stopping. Press Ctrl-C again to stop at once."),
    );
  } finally {
    progress.clear();
  }
}
