// Turns `mixed_precision: true` into a rule for each layer: the kernel, weight format and smoothing that together give
// the least noise within the budget.

import type { Config } from "../../../config/config.js";
import type { TaskHooks } from "../../../execution/runner.js";
import { RESCALED, speedClassOf } from "../../../sensitivity/kernel-times.js";
import type { LayerCosts } from "../../../sensitivity/layer-costs.js";
import type { GroupCosts, OptionCost } from "../../../sensitivity/layer-groups.js";
import type { JsonObject } from "../../../util/json.js";
import { canonicalJson } from "../../../util/json.js";
import { decibels } from "../../../util/math.js";
import { writeNote } from "../../results/notes.js";
import type { ContextWith } from "../../setup/search-context.js";
import type { TimedChoice } from "../allocate.js";
import { workOf } from "../probing.js";
import type { MeterContext } from "./cost-meter.js";
import { type CostMeter, structureOf } from "./cost-meter.js";
import { fitBudget } from "./fit-budget.js";
import type { Budget, Cost } from "./limits.js";
import { withPicks } from "./picked-rules.js";

type Context = MeterContext & ContextWith<"reporter", Pick<Config, "space" | "first_trials">>;

/** The forward and backward passes may take about as long as float runs of this many milliseconds. */
const PROBE_MS = { matrix: 300, conv: 100 };
const PROBE_SAMPLES = { least: 4, most: 64 };

/** Rounds to a power of two, so that a count that is derived from a timing is the same on most runs. */
export function samplesWithin(ms: number, floatMs: number): number {
  return 2 ** Math.round(Math.log2(ms / floatMs));
}

export function withoutMixedPrecision({ mixed_precision: _mixed, ...params }: JsonObject): JsonObject {
  return params;
}

/** Narrow and blockwise weights need a recent runtime, which is worth it only for a budget that the user set. */
function offered(costs: LayerCosts, given: Cost): LayerCosts {
  const isOffered = ({ kernel, format }: OptionCost): boolean =>
    given.bytes < Infinity || (format.bits >= 8 && (kernel !== "blockwise" || given.ratio < Infinity));
  return { ...costs, groups: costs.groups.map((group) => ({ ...group, options: group.options.filter(isOffered) })) };
}

interface Allocation {
  params: JsonObject;
  /** The layers that were given time beyond the default limit. */
  spared?: string[];
}

export class MixedPrecision {
  private readonly allocated = new Map<string, Promise<Allocation>>();

  constructor(
    private readonly search: Context,
    private readonly meter: CostMeter,
    private readonly budget: Budget,
  ) {}

  /** Returns parameters that the quantizer can build. Trials that differ only in their numbers share one allocation. */
  async resolve(params: JsonObject, hooks: TaskHooks): Promise<Allocation> {
    if (params.mixed_precision !== true) return { params: withoutMixedPrecision(params) };
    const { algorithms: _awq, awq_params: _options, ...structure } = structureOf(params);
    const key = canonicalJson(structure);
    const allocation = this.allocated.get(key) ?? this.allocate(structure, withoutMixedPrecision(params), hooks);
    this.allocated.set(key, allocation);
    const { params: chosen, spared } = await allocation;
    const { specific_layer_config } = chosen;
    return {
      params: { ...withoutMixedPrecision(params), ...(specific_layer_config && { specific_layer_config }) },
      spared,
    };
  }

  private async allocate(structure: JsonObject, first: JsonObject, hooks: TaskHooks): Promise<Allocation> {
    const costs = offered(await this.measureLayers(structure, first, hooks), this.budget.given);
    const { picks, spared } = await fitBudget(await this.timed(costs.groups, hooks), this.budget, (tried, limit) =>
      this.meter.costOf(withPicks(structure, costs, tried), limit, hooks),
    );
    const params = withPicks(structure, costs, picks);
    return { params, ...(spared.length > 0 && { spared: spared.flatMap((at) => costs.groups[at].layers) }) };
  }

  /** `first` is the trial that asked. Spare threads meanwhile start on the steps that it will need. */
  private async measureLayers(structure: JsonObject, first: JsonObject, hooks: TaskHooks): Promise<LayerCosts> {
    const { studyInputs, pool, runner, store, config } = this.search;
    // GPTQ removes more of some layers' noise than of others'. Where the study has it, the winner is likely to use it.
    const finetuned = [...config.first_trials, config.space.first()].find(({ algorithms }) => algorithms === "gptq");
    const { algorithms = null, gptq_params = {} } = finetuned ?? {};
    const params = {
      ...structure,
      calib_size: first.calib_size ?? null,
      ...(algorithms && { algorithms, gptq_params }),
    };
    const affordable = samplesWithin(PROBE_MS[this.search.architecture], this.budget.float.ms);
    const samples = Math.max(PROBE_SAMPLES.least, Math.min(PROBE_SAMPLES.most, affordable));
    const [costs] = await runner.lock.shared(() => {
      const measuring = pool.run(studyInputs, "layerCosts", { params, samples }, hooks);
      const ahead = { ...first, ...(algorithms && { algorithms, gptq_params }) };
      const spare = Array.from({ length: pool.size - 1 }, () =>
        pool.run(studyInputs, "prefetch", ahead, { signal: hooks.signal }),
      );
      // The trial meets any error of those steps again.
      return Promise.all([measuring, Promise.allSettled(spare)]);
    });
    writeNote(store, "sensitivity", {
      method: `The outputs' SQNR with only that layer in plain int8, predicted from gradients on ${costs.samples} samples.`,
      layers: costs.groups.map(({ layers, options }) => ({ name: layers[0], sqnr: decibels(1, options[0].noise) })),
    });
    return costs;
  }

  /** Adds each option's time. Only the differences between a group's options matter. */
  private async timed(groups: readonly GroupCosts[], hooks: TaskHooks): Promise<TimedChoice[][]> {
    const { plain, float } = this.budget;
    const matrixTimes = await Promise.all(
      groups.map(({ workload }) => (workload.kind === "matrix" ? this.meter.kernelTimes(workload, hooks) : undefined)),
    );
    // A Conv's time depends on its neighbours' layouts, so it can't be timed alone. The Convs share the time that plain
    // int8 saves outside the matrix layers, and a float one between integer ones also converts its tensors.
    const savedByMatrices = groups.reduce((sum, { options }, at) => {
      const times = matrixTimes[at];
      return times ? sum + times.float - times[speedClassOf(options[0])] : sum;
    }, 0);
    const saved = float.ms * (1 - plain.ratio) - savedByMatrices;
    const allWork = groups.reduce((sum, { workload }) => sum + (workload.kind === "conv" ? workOf(workload) : 0), 0);
    return groups.map(({ workload, options }, at) => {
      const times = matrixTimes[at];
      const msOf = (option: OptionCost): number => {
        if (times) {
          const mul = option.rescaled ? Math.max(0, times[RESCALED] - times[speedClassOf(options[0])]) : 0;
          return times[speedClassOf(option)] + mul;
        }
        if (workload.kind !== "conv" || option.kernel === options[0].kernel) return 0;
        const converting = saved > 0 ? float.ms * workOf({ ...workload, macs: 0 }) : 0;
        return (saved * workOf(workload) + converting) / allWork;
      };
      return options.map((option) => ({ bytes: option.bytes, noise: option.noise, ms: msOf(option) }));
    });
  }
}
