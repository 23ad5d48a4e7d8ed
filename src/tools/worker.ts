import { devNull, homedir } from "node:os";
import { join, resolve } from "node:path";
import { resolveConfig } from "../config/config.js";
import { sourceFromFile } from "../config/config-source.js";
import { parseAddress } from "../config/queue-address.js";
import type { Evaluator } from "../evaluation/evaluators/evaluator.js";
import { checkEvaluator } from "../evaluation/evaluators/run-evaluator.js";
import { Reporter, type RunOptions } from "../execution/events.js";
import { connect } from "../execution/redis/connection.js";
import { LocalHost } from "../execution/redis/worker-host.js";
import { serveQueue } from "../execution/redis/worker-server.js";
import { explainMachineFault, InputError } from "../util/errors.js";
import { counted } from "../util/words.js";

interface WorkerRequest {
  queue: string;
  jobs: number;
  threads?: number;
  cache?: string;
  /** The evaluator's module, or a study file that names one as its `search_evaluator`. */
  evaluator?: string;
}

function evaluatorAt(path: string): Evaluator {
  const isStudy = /\.(ya?ml|jsonc?|toml)$/i.test(path);
  const evaluator = isStudy ? resolveConfig([sourceFromFile(path)]).search_evaluator : { module: resolve(path) };
  if (!evaluator) throw new InputError(`--evaluator: ${path} has no search_evaluator. Leave the flag out.`);
  checkEvaluator(evaluator, "--evaluator");
  return evaluator;
}

/** Runs trials from a Redis queue on this machine until `signal` aborts. */
export async function runWorker(request: WorkerRequest, options: RunOptions): Promise<void> {
  const { signal = new AbortController().signal } = options;
  const { jobs, threads } = request;
  const evaluator = request.evaluator === undefined ? undefined : evaluatorAt(request.evaluator);
  const cache = resolve(request.cache ?? join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "quantsearch"));
  const reporter = new Reporter(options.onProgress);
  // A reporter buffers its lines until it has a log file, so give it one that discards them.
  reporter.logTo(devNull);
  const connection = await connect(parseAddress(request.queue, "--queue"), "--queue", reporter, signal);
  let host: LocalHost | undefined;
  try {
    host = new LocalHost(connection.redis, { slots: jobs, threads, cache, evaluator }, reporter);
    reporter.note(`Waiting for studies at ${connection.shown}, with ${counted(jobs, "job")}. Ctrl-C stops.`);
    await serveQueue(connection, host, reporter, signal);
  } catch (error) {
    throw explainMachineFault(error, cache, "Fix that, or choose another --cache.");
  } finally {
    connection.close();
    await host?.close();
  }
}
