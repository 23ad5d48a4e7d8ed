import type { Outline } from "../../sensitivity/outline.js";
import type { ProbeJob, Reading } from "../../sensitivity/probe.js";
import type { SearchContext } from "../setup/search-context.js";

export type ProbeContext = Pick<SearchContext, "pool" | "studyInputs" | "reporter"> & { signal?: AbortSignal };

const MOST_SAMPLES = 128;
const FEWEST_SAMPLES = 32;
/** Multiply-adds over all probes: about a minute of one core. Counted, not timed, so that runs agree. */
const WORK = 1e12;
/** Writing a value costs about as much as this many multiply-adds. */
const MACS_PER_RESULT = 30;

/** What a layer costs to run, in multiply-adds. */
export function workOf({ macs, results }: { macs: number; results: number }): number {
  return macs + MACS_PER_RESULT * results;
}

/** How many samples to probe on: fewer for a large model with many layers. */
export function subsetFor({ layers }: Outline, probes: number): number {
  const affordable = WORK / (probes * layers.reduce((sum, layer) => sum + workOf(layer), 0));
  return Math.floor(Math.max(FEWEST_SAMPLES, Math.min(MOST_SAMPLES, affordable)));
}

/** Spreads the probes over the pool's threads. The readings do not depend on how many there are. */
export async function runProbes(
  { pool, studyInputs, reporter, signal }: ProbeContext,
  job: ProbeJob,
): Promise<Reading[]> {
  const total = job.variants.length;
  const parts = Math.min(pool.size, total);
  const done = new Array<number>(parts).fill(0);
  const readings = await Promise.all(
    done.map((_, part) => {
      const variants = job.variants.filter((_variant, at) => at % parts === part);
      const onProgress = (step: string, count: number): void => {
        if (step === "probing") done[part] = count;
        reporter.emit({
          type: "step",
          number: -1,
          step: "measuring layers",
          done: done.reduce((a, b) => a + b),
          total,
        });
      };
      return pool.run(studyInputs, "probe", { ...job, variants }, { signal, onProgress });
    }),
  );
  return job.variants.map((_, at) => readings[at % parts][Math.floor(at / parts)]);
}

/** Noise ÷ signal. A variant that broke the model counts as all noise. */
export function noiseOf({ sqnr }: Pick<Reading, "sqnr">): number {
  return 10 ** (-(sqnr ?? 0) / 10);
}
