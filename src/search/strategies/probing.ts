import type { Outline } from "../../sensitivity/outline.js";
import type { ProbeJob, ProbeResult } from "../../sensitivity/probe.js";
import type { SearchContext } from "../setup/search-context.js";

export type ProbeContext = Pick<SearchContext, "pool" | "studyInputs" | "reporter"> & { signal?: AbortSignal };

const MAX_SAMPLES = 128;
const MIN_SAMPLES = 32;
/** The budget for all probes is about a minute of one core. It is counted rather than timed, to be reproducible. */
const MAC_BUDGET = 1e12;
/** Writing a value costs about as much as this many multiply-adds. */
const MACS_PER_RESULT = 30;

/** Estimates what a layer costs to run, in multiply-adds. */
export function workOf({ macs, results }: { macs: number; results: number }): number {
  return macs + MACS_PER_RESULT * results;
}

/** Returns how many samples to probe on. A large model with many layers gets fewer. */
export function probeSampleCount({ layers }: Outline, probes: number): number {
  const affordable = MAC_BUDGET / (probes * layers.reduce((sum, layer) => sum + workOf(layer), 0));
  return Math.floor(Math.max(MIN_SAMPLES, Math.min(MAX_SAMPLES, affordable)));
}

/** Spreads the probes over the pool's threads. The results do not depend on the number of threads. */
export async function runProbes(
  { pool, studyInputs, reporter, signal }: ProbeContext,
  job: ProbeJob,
): Promise<ProbeResult[]> {
  const total = job.variants.length;
  const parts = Math.min(pool.size, total);
  const done = new Array<number>(parts).fill(0);
  const readings = await Promise.all(
    done.map((_, part) => {
      const variants = job.variants.filter((_variant, at) => at % parts === part);
      const onProgress = (step: string, count: number): void => {
        if (step === "probing") done[part] = count;
        const finished = done.reduce((a, b) => a + b);
        reporter.emit({ type: "step", number: -1, step: "measuring layers", done: finished, total });
      };
      return pool.run(studyInputs, "probe", { ...job, variants }, { signal, onProgress });
    }),
  );
  return job.variants.map((_, at) => readings[at % parts][Math.floor(at / parts)]);
}

/** Converts an SQNR to noise ÷ signal. A variant that broke the model counts as 0 dB. */
export function noiseOf({ sqnr }: Pick<ProbeResult, "sqnr">): number {
  return 10 ** (-(sqnr ?? 0) / 10);
}
