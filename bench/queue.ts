import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type SearchOptions, search } from "../src/index.js";
import { packagePath } from "../src/util/files.js";
import { HAS_REDIS, NO_REDIS, startRedis } from "../test/support/redis.js";
import type { Section } from "./section.js";

const WORKERS = 64;
const WAIT_MS = 50;
const TRIALS = 1000;
/** Left out of the rate: they include the one real trial, and the workers' joining. */
const WARM_UP = 2 * WORKERS;
const REAL_TRIALS = 20;

const EXAMPLE = {
  model_input: packagePath("studies/fashion/fashion-mobilenet.onnx"),
  calib_data: packagePath("studies/fashion/calib.npz"),
  eval_data: packagePath("studies/fashion/eval.npz"),
  preprocess: { scale: 1 / 255 },
  search_metric: "sqnr",
  plot_results: false,
} as const;

/** Never runs out. */
const SPACE = {
  activation: ["UInt8Spec", "Int8Spec"],
  activation_params: { calibration_method: "Percentile", percentile: { type: "float", low: 99, high: 100 } },
  weight_params: { quant_granularity: ["Tensor", "Channel"], reduce_range: [true, false] },
  bias_correction: [true, false],
  placement: ["all", "fused"],
};

/** Seconds of the clock and of this process's CPU for each trial after the first `skipped`. */
async function costOfTrial(options: SearchOptions, skipped: number): Promise<{ wall: number; cpu: number }> {
  const marks: { wall: number; cpu: number }[] = [];
  const { trials } = await search({
    ...options,
    onProgress({ type }) {
      if (type !== "trial") return;
      const { user, system } = process.cpuUsage();
      marks.push({ wall: performance.now() / 1000, cpu: (user + system) / 1e6 });
    },
  });
  if (trials.failed > 0) throw new Error(`${trials.failed} trials failed`);
  const [first, last, count] = [marks[skipped - 1], marks[marks.length - 1], marks.length - skipped];
  return { wall: (last.wall - first.wall) / count, cpu: (last.cpu - first.cpu) / count };
}

async function ceiling(sampler: "Random" | "TPE", folder: string): ReturnType<typeof costOfTrial> {
  const server = await startRedis();
  const queue = `redis://127.0.0.1:${server.port}`;
  const words = [queue, join(folder, "cache"), WORKERS, WAIT_MS].map(String);
  const workers = fork(packagePath("bench/queue-workers.ts"), words, { execArgv: ["--import", "tsx"] });
  const died = once(workers, "exit").then(() => Promise.reject(new Error("the workers' process ended")));
  try {
    await Promise.race([once(workers, "message"), died]);
    const study = { search_space: SPACE, search_algo: sampler, n_trials: TRIALS, n_jobs: WORKERS, queue };
    return await costOfTrial({ ...EXAMPLE, ...study, output_dir: join(folder, sampler) }, WARM_UP);
  } finally {
    workers.kill("SIGKILL");
    await server.stop();
  }
}

export async function queueBench(): Promise<Section[]> {
  if (!HAS_REDIS) throw new Error(NO_REDIS);
  const folder = mkdtempSync(join(tmpdir(), "quantsearch-bench-"));
  try {
    const local = { n_trials: REAL_TRIALS, n_jobs: 1, threads: 1, output_dir: join(folder, "local") };
    const real = (await costOfTrial({ ...EXAMPLE, ...local }, 1)).wall;
    const rows: Section["rows"] = [];
    for (const sampler of ["Random", "TPE"] as const) {
      const { wall, cpu } = await ceiling(sampler, folder);
      rows.push([
        sampler,
        (1 / wall).toFixed(0),
        (cpu * 1000).toFixed(1),
        ...[real, 10].map((s) => Math.floor(s / wall)),
      ]);
    }
    return [
      {
        title: "The coordinator's ceiling",
        method:
          `${TRIALS} trials through Redis on loopback, on ${WORKERS} workers whose trials wait ${WAIT_MS} ms and return ` +
          `a result of real size without the model; the first ${WARM_UP} are not counted. The workers are one ` +
          "process with connections for each, and share the machine with Redis and the coordinator. Cores fed is the " +
          `rate times a trial's length. A trial of the bundled example took ${real.toFixed(2)} s on one core.`,
        columns: ["sampler", "trials/s", "coordinator CPU ms/trial", "cores fed: example", "cores fed: 10 s trials"],
        rows,
        notes: [`The workers could take ${(WORKERS * 1000) / WAIT_MS} trials a second.`],
      },
    ];
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
