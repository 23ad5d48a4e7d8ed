import { existsSync } from "node:fs";
import { join } from "node:path";
import { FILES, type StudyLocation } from "../../config/output-files.js";
import type { SearchTrial } from "../../execution/events.js";
import { paretoFront } from "../../optimizer/samplers/pareto.js";
import type { StorageReader, TrialRecord } from "../../optimizer/storage/storage.js";
import type { Coverage } from "../../quantization/planning/coverage.js";
import type { Cpu } from "../../util/cpu.js";
import { InputError } from "../../util/errors.js";
import type { JsonObject } from "../../util/json.js";
import { counted } from "../../util/words.js";
import type { BudgetOutcome } from "./notes.js";
import {
  type Best,
  builtParams,
  detailsOf,
  type GoalOutcome,
  type Measures,
  readNote,
  type Setup,
  type StopReason,
} from "./notes.js";
import { directionsOf, viewOf } from "./trials.js";

/** The model that a study saved as `best_model.onnx`. */
export interface BestModel extends Measures {
  /** The winning trial's number. It is null, like `stage` and `params`, when the study returns the float model. */
  number: number | null;
  stage: string | null;
  params: JsonObject | null;
  /** Which layers are quantized, and to which formats. */
  coverage: Coverage | null;
}

type ParetoTrial = Pick<SearchTrial, "number" | "value" | "size_bytes" | "latency_ms" | "params">;

/**
 * The result of a study: what `search` resolves to, and the content of `summary.json`.
 *
 * @example
 * const { best, float, files } = await search({ model_input: "model.onnx", calib_data: "calib.npz" });
 * if (best) console.log(`${files.model} is ${best.size_bytes / float.size_bytes} of the float size`);
 */
export interface Summary {
  /** The winning model, with its parameters and scores. Null until a trial is complete. */
  best: BestModel | null;
  /** The float model's scores, size and latency, for comparison. */
  float: Measures;
  /** How many trials ended in each state, over all the study's runs. */
  trials: { complete: number; pruned: number; failed: number };
  /** Why the last run ended. Null while the study runs, and after it was killed. */
  stop_reason: StopReason | null;
  /** Whether the goal was met. It is present only with `max_drop` or `target_value`. */
  goal?: GoalOutcome;
  /** The limits on size and latency, and whether they were met. It is present with `AUTO`, `max_size` or `max_latency`. */
  budget?: BudgetOutcome;
  /** The Pareto front: the trials that no other dominates. It is present only with several `objectives`. */
  pareto?: ParetoTrial[];
  /** Every warning of the last run, and what to know before deploying the model. */
  warnings: string[];
  /** The study's duration in seconds, summed over the runs that ended. */
  seconds: number;
  /** What was searched, on which inputs, and on which machine. */
  study: Setup;
  /** The absolute paths of the database, and of each output file that exists. */
  files: { database: string } & Partial<Record<keyof typeof FILES, string>>;
}

type Trials = readonly TrialRecord[];

function bestModel(best: Best, trials: Trials, float: Measures): BestModel {
  const record = trials.find(({ number }) => number === best.number);
  if (!record) return { number: null, stage: null, params: null, ...float, coverage: null };
  const { number, stage, value, metrics, latency_ms } = { ...viewOf(record), ...best.scores };
  const measures = { size_bytes: best.size_bytes, latency_ms: best.latency?.ms ?? latency_ms };
  return { number, stage, value, params: builtParams(record), ...measures, metrics, coverage: best.coverage ?? null };
}

function frontOf(trials: Trials, setup: Setup): ParetoTrial[] {
  const directions = directionsOf(setup.objectives, setup.metric.direction);
  return paretoFront(trials, ({ values }) => values as number[], directions)
    .map(viewOf)
    .map(({ number, value, size_bytes, latency_ms, params }) => ({ number, value, size_bytes, latency_ms, params }));
}

/** Builds a study's summary from its database alone, so it also works on a study that is still running. */
export function summarize(store: StorageReader, { folder, database }: StudyLocation): Summary {
  const [setup, baseline] = [readNote(store, "setup"), readNote(store, "float")];
  if (!setup || !baseline) throw new InputError(`${database} holds no search yet. Run one first.`);
  const [saved, outcome] = [readNote(store, "best"), readNote(store, "outcome")];
  const trials = store.trials();
  const float = { ...baseline, latency_ms: saved?.latency?.float_ms ?? baseline.latency_ms };
  const best = saved ? bestModel(saved, trials, float) : null;
  const count = (wanted: TrialRecord["state"]): number => trials.filter(({ state }) => state === wanted).length;
  const outdated = new Set(outcome?.outdated);
  const contenders = trials.filter(({ state, number }) => state === "complete" && !outdated.has(number));
  const files = Object.entries(FILES).map(([role, name]) => [role, join(folder, name)]);
  const cautions = cautionsAbout(best, float, setup, trials);
  const warnings = [...(outcome?.warnings ?? []), ...(saved?.warnings ?? []), ...cautions];
  return {
    best,
    float,
    trials: { complete: count("complete"), pruned: count("pruned"), failed: count("failed") },
    stop_reason: outcome?.stop_reason ?? null,
    ...(outcome?.budget && { budget: outcome.budget }),
    ...(outcome?.goal && { goal: outcome.goal }),
    ...(setup.objectives.length > 1 && { pareto: frontOf(contenders, setup) }),
    warnings: [...new Set(warnings)],
    seconds: outcome?.seconds ?? 0,
    study: setup,
    files: { database, ...Object.fromEntries(files.filter(([, path]) => existsSync(path))) },
  };
}

/** Latencies within this ratio count as equal, because a timing of a few hundred milliseconds is that noisy. */
const TIMING_NOISE = 1.02;
/** At this SQNR in dB, the error is a third of the size of the outputs themselves. */
const POOR_SQNR_DB = 10;

/** Lists what to know before deploying a quantized model. `cpu` is the CPU that it was scored on. */
export function coverageCautions({ overflow_layers, simulated_formats }: Coverage, cpu?: Cpu): string[] {
  const cautions: string[] = [];
  if (overflow_layers.length > 0) {
    const here = cpu?.exact_int8 ? " It was scored on a CPU where they do not." : "";
    cautions.push(
      `The model's results depend on the CPU: the int8 sums of ${counted(overflow_layers.length, "layer")} can overflow ` +
        `on x86 without VNNI.${here} With weight_params.reduce_range: pairs, they cannot.`,
    );
  }
  if (simulated_formats.length > 0) {
    cautions.push(
      `${simulated_formats.join(" and ")}: a simulation. ONNX has no such type to compute in, so plain operators ` +
        "imitate its rounding; the score holds, but latency and size are not those of real hardware.",
    );
  }
  return cautions;
}

function mixedMachines(trials: Trials): string[] {
  const machines = trials.flatMap((trial) => detailsOf(trial).machine ?? []);
  const kinds = new Set(machines.map(({ cpu, runtime }) => `${cpu.model} (${runtime})`));
  if (kinds.size < 2) return [];
  return [`Trials ran on different CPUs or runtimes, so their scores may differ slightly: ${[...kinds].join("; ")}.`];
}

function cautionsAbout(best: BestModel | null, float: Measures, setup: Setup, trials: Trials): string[] {
  const cautions = mixedMachines(trials);
  if (!best?.coverage) return cautions;
  const winner = trials.find(({ number }) => number === best.number);
  cautions.push(...coverageCautions(best.coverage, ((winner && detailsOf(winner).machine) ?? setup.machine).cpu));
  if (best.metrics.sqnr < POOR_SQNR_DB) {
    cautions.push(
      `Even the best model's outputs are far from the float ones: ${best.metrics.sqnr.toFixed(1)} dB of SQNR. Check that ` +
        "the calibration data is like the evaluation data; `quantsearch analyze` shows the layers that lose most.",
    );
  }
  if (best.size_bytes > float.size_bytes) {
    cautions.push(
      `The best model is larger than the float one: ${(best.size_bytes / float.size_bytes).toFixed(2)}× its size.`,
    );
  }
  if (best.latency_ms && float.latency_ms && best.latency_ms > float.latency_ms * TIMING_NOISE) {
    cautions.push(
      `The best model is slower than the float one on this CPU: ${(best.latency_ms / float.latency_ms).toFixed(2)}× ` +
        "its latency. To search for speed, use --max-drop with --optimize latency.",
    );
  }
  return cautions;
}
