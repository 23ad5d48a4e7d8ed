/** How long-running work talks to whoever started it. */
export interface Control {
  /** Throws `Cancelled` if the work should stop. Call it between batches and layers, never inside the runtime. */
  check(): void;
  progress(step: string, done: number, total: number): void;
}

export const UNCONTROLLED: Control = { check() {}, progress() {} };
