// Measures the size and the latency of the models that a budget is checked against.

import type { TaskHooks } from "../../../execution/runner.js";
import { FINETUNE_METHODS } from "../../../quantization/config/params.js";
import type { KernelTimes, MatrixWorkload } from "../../../sensitivity/kernel-times.js";
import type { Json, JsonObject } from "../../../util/json.js";
import type { SearchContext } from "../../setup/search-context.js";
import type { Cost } from "./limits.js";
import { Timings } from "./timings.js";

export type MeterContext = Pick<SearchContext, "studyInputs" | "store" | "pool" | "runner" | "machine">;

/** These change a model's numbers, but not its operators or shapes. */
const NUMERIC_KEYS = ["cle_algo", "cle_params", "bias_correction", "calib_size", "mixed_precision", "algorithms"];

/** Returns the quickest parameters to build that give a model of the same size and speed. */
export function structureOf(params: JsonObject): JsonObject {
  const addsNodes = params.algorithms === "awq";
  const isNumeric = (key: string): boolean =>
    !(addsNodes && /^(algorithms|awq_params)$/.test(key)) &&
    (NUMERIC_KEYS.includes(key) || FINETUNE_METHODS.some((method) => key === `${method}_params`));
  const { calibration_method: _method, ...activation } = (params.activation_params ?? {}) as JsonObject;
  const isImplied = ([key, value]: [string, Json]): boolean =>
    value === null && key !== "activation" && key !== "weight";
  const entries = Object.entries<Json>({ ...params, activation_params: activation });
  return Object.fromEntries(entries.filter((entry) => !isNumeric(entry[0]) && !isImplied(entry)));
}

const TIMING_BUDGET_MS = 300;

export class CostMeter {
  private readonly timings: Timings;

  constructor(private readonly search: MeterContext) {
    const { cpu, runtime } = search.machine;
    this.timings = new Timings(search.store, [cpu, runtime]);
  }

  /** `built` is a model of these parameters, if there is one at hand. */
  costOf(params: JsonObject, hooks: TaskHooks, built?: Uint8Array): Promise<Cost & { floatMs: number }> {
    const { studyInputs, pool, runner } = this.search;
    const structure = structureOf(params);
    return this.timings.of([studyInputs.model.hash, studyInputs.evaluation?.hash, structure], async () => {
      const bytes = built ?? (await runner.lock.shared(() => pool.run(studyInputs, "build", structure, hooks))).bytes;
      const job = { bytes, budgetMs: TIMING_BUDGET_MS, oneSample: true };
      const { quickest } = await runner.lock.exclusive(() => pool.run(studyInputs, "time", job, hooks));
      return { bytes: bytes.length, ratio: quickest.ms / quickest.floatMs, floatMs: quickest.floatMs };
    });
  }

  kernelTimes(workload: MatrixWorkload, hooks: TaskHooks): Promise<KernelTimes> {
    const { studyInputs, pool, runner } = this.search;
    return this.timings.of(workload, () =>
      runner.lock.exclusive(() => pool.run(studyInputs, "kernelTimes", workload, hooks)),
    );
  }
}
