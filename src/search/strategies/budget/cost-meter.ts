// Measures the size and the latency of the models that a budget is checked against.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { plainInt8 } from "../../../config/auto-space.js";
import type { Config } from "../../../config/config.js";
import { FILES } from "../../../config/output-files.js";
import { writeModel } from "../../../config/recipe.js";
import { fixedRules } from "../../../config/search-space.js";
import type { TaskHooks } from "../../../execution/runner.js";
import { FINETUNE_METHODS } from "../../../quantization/config/params.js";
import { layerScheme, parseParams } from "../../../quantization/config/scheme.js";
import type { KernelTimes, MatrixWorkload } from "../../../sensitivity/kernel-times.js";
import type { Json, JsonObject } from "../../../util/json.js";
import { canonicalJson } from "../../../util/json.js";
import type { ContextWith } from "../../setup/search-context.js";
import type { Cost } from "./limits.js";
import { Timings } from "./timings.js";

export type MeterContext = ContextWith<
  "studyInputs" | "store" | "pool" | "runner" | "machine" | "architecture",
  Pick<Config, "space">
>;

/** Plain int8, with the layers that the user has ruled on left as those rules say. */
export function plainOf({ architecture, config }: Pick<MeterContext, "architecture" | "config">): JsonObject {
  return { ...fixedRules(config.space), ...plainInt8(architecture) };
}

/** These change a model's numbers, but not its operators or shapes. */
const NUMERIC_KEYS = ["cle_algo", "cle_params", "bias_correction", "mixed_precision", "algorithms"];

/** Returns the quickest parameters to build that give a model of the same size and speed. */
export function structureOf(params: JsonObject): JsonObject {
  const addsNodes = params.algorithms === "awq";
  // Static schemes share plain int8's pass over all the data. For the others, less data is quicker to smooth by.
  const isStatic = layerScheme(parseParams(params)).activation !== undefined;
  const isNumeric = (key: string): boolean =>
    !(addsNodes && /^(algorithms|awq_params)$/.test(key)) &&
    (NUMERIC_KEYS.includes(key) ||
      (isStatic && key === "calib_size") ||
      FINETUNE_METHODS.some((method) => key === `${method}_params`));
  const { calibration_method: _method, ...activation } = (params.activation_params ?? {}) as JsonObject;
  const isImplied = ([key, value]: [string, Json]): boolean =>
    value === null && key !== "activation" && key !== "weight";
  const entries = Object.entries<Json>({ ...params, activation_params: activation });
  return Object.fromEntries(entries.filter((entry) => !isNumeric(entry[0]) && !isImplied(entry)));
}

const TIMING_BUDGET_MS = 300;

export class CostMeter {
  private readonly timings: Timings;
  private plainFile?: Promise<string>;

  constructor(private readonly search: MeterContext) {
    const { cpu, runtime } = search.machine;
    this.timings = new Timings(search.store, [cpu, runtime]);
  }

  /** Plain int8's cost, and the float model's milliseconds. `built` is the plain model, if it is at hand. */
  plainCost(hooks: TaskHooks, built?: Uint8Array): Promise<Cost & { floatMs: number }> {
    if (built) this.plainFile = Promise.resolve(this.savePlain(built));
    return this.measure(plainOf(this.search), false, hooks, built);
  }

  /**
   * A busy machine slows float and integer kernels by different factors. So a model is timed in turns with the one that
   * its limit is nearer to: plain int8, or the float model.
   */
  async costOf(params: JsonObject, limit: number, hooks: TaskHooks, built?: Uint8Array): Promise<Cost> {
    const plain = await this.plainCost(hooks);
    const isPlain = canonicalJson(structureOf(params)) === canonicalJson(structureOf(plainOf(this.search)));
    if (isPlain) return plain;
    const nearPlain = Math.abs(Math.log(limit / plain.ratio)) < Math.abs(Math.log(limit));
    const { bytes, ratio } = await this.measure(params, nearPlain, hooks, built);
    return { bytes, ratio: nearPlain ? ratio * plain.ratio : ratio };
  }

  private measure(
    params: JsonObject,
    againstPlain: boolean,
    hooks: TaskHooks,
    built?: Uint8Array,
  ): Promise<Cost & { floatMs: number }> {
    const { studyInputs, pool, runner } = this.search;
    const structure = structureOf(params);
    return this.timings.of(
      [studyInputs.model.hash, studyInputs.evaluation?.hash, structure, againstPlain],
      async () => {
        const bytes = built ?? (await this.build(structure, hooks));
        const against = againstPlain ? await this.plainPath(hooks) : undefined;
        const job = { bytes, against, budgetMs: TIMING_BUDGET_MS, oneSample: true };
        const { ratio, floatMs } = await runner.lock.exclusive(() => pool.run(studyInputs, "time", job, hooks));
        return { bytes: this.savedSize(params, bytes), ratio, floatMs };
      },
    );
  }

  /** External data takes more room than the same weights in one file. */
  savedSize(params: JsonObject, bytes: Uint8Array): number {
    if (!params.use_external_data_format) return bytes.length;
    return writeModel(join(this.search.pool.environment.scratch, FILES.model), bytes, params);
  }

  private async build(params: JsonObject, hooks: TaskHooks): Promise<Uint8Array> {
    const { studyInputs, pool, runner } = this.search;
    return (await runner.lock.shared(() => pool.run(studyInputs, "build", params, hooks))).bytes;
  }

  private plainPath(hooks: TaskHooks): Promise<string> {
    this.plainFile ??= this.build(plainOf(this.search), hooks).then((bytes) => this.savePlain(bytes));
    return this.plainFile;
  }

  private savePlain(bytes: Uint8Array): string {
    const path = join(this.search.pool.environment.scratch, "plain.onnx");
    writeFileSync(path, bytes);
    return path;
  }

  kernelTimes(workload: MatrixWorkload, hooks: TaskHooks): Promise<KernelTimes> {
    const { studyInputs, pool, runner } = this.search;
    return this.timings.of(workload, () =>
      runner.lock.exclusive(() => pool.run(studyInputs, "kernelTimes", workload, hooks)),
    );
  }
}
