// Turns `mixed_precision: true` into a rule for each layer: the kernel, weight format and smoothing that together give
// the least noise within the budget.

import type { Config } from "../../../config/config.js";
import type { TaskHooks } from "../../../execution/runner.js";
import { overlay } from "../../../quantization/config/layer-rules.js";
import type { LayerParams, Params } from "../../../quantization/config/params.js";
import { layerScheme, parseParams } from "../../../quantization/config/scheme.js";
import { RESCALED, speedClassOf } from "../../../sensitivity/kernel-times.js";
import type { LayerCosts } from "../../../sensitivity/layer-costs.js";
import type { GroupCosts, OptionCost } from "../../../sensitivity/layer-groups.js";
import { ruleFor } from "../../../sensitivity/layer-options.js";
import { InputError } from "../../../util/errors.js";
import type { JsonObject } from "../../../util/json.js";
import { canonicalJson } from "../../../util/json.js";
import { decibels } from "../../../util/math.js";
import { writeNote } from "../../results/notes.js";
import type { ContextWith } from "../../setup/search-context.js";
import type { Limits, TimedChoice } from "../allocate.js";
import { allocateWithin, totalsOf } from "../allocate.js";
import { workOf } from "../probing.js";
import type { MeterContext } from "./cost-meter.js";
import { type CostMeter, structureOf } from "./cost-meter.js";
import type { Budget, Cost } from "./limits.js";
import { excessOver, sparingLimits } from "./limits.js";
import { layersToSpare } from "./spared-layers.js";

type Context = MeterContext & ContextWith<"reporter", Pick<Config, "space" | "first_trials">>;

/** The forward and backward passes may take about as long as float runs of this many milliseconds. */
const PROBE_MS = { matrix: 300, conv: 100 };
const PROBE_SAMPLES = { least: 4, most: 64 };

/**
 * Even within the budget, 1% more bytes or time must remove 0.05% of the noise. Unless the user set the limit on
 * latency, time is dearer: that 1% must remove 0.4%.
 */
const WORTH = { bytes: 20, ms: 20, unaskedMs: 2.5 };
/** The allocation aims at this share of each limit, so that a small error in the predictions does not miss it. */
const AIM = { bytes: 0.999, ms: 0.985 };
const CLEARLY_QUICKER = 0.97;
/** How many allocations are built and timed at most. Each corrects the predictions for the next. */
const ATTEMPTS = 4;
/** An allocation that fits is final, unless it used up its time and yet ran quicker than predicted by this share. */
const CLOSE = 0.04;

/** Rounds to a power of two, so that a count that is derived from a timing is the same on most runs. */
export function samplesWithin(ms: number, floatMs: number): number {
  return 2 ** Math.round(Math.log2(ms / floatMs));
}

/** Drops the settings of a rule that change nothing, which keeps recipes readable. */
function shortened(base: Params, rule: LayerParams): LayerParams {
  const schemeOf = (each: LayerParams): string | undefined => {
    try {
      return canonicalJson(layerScheme(overlay(base, each)));
    } catch (error) {
      if (error instanceof InputError) return undefined;
      throw error;
    }
  };
  const without = <Settings extends object>(settings: Settings, dropped: string): Settings =>
    Object.fromEntries(Object.entries(settings).filter(([key]) => key !== dropped)) as Settings;
  let short = rule;
  const keepIfSame = (candidate: LayerParams): void => {
    if (schemeOf(candidate) === schemeOf(rule)) short = candidate;
  };
  for (const key of Object.keys(rule.weight_params ?? {}))
    keepIfSame({ ...short, weight_params: without(short.weight_params ?? {}, key) });
  for (const key of Object.keys(rule)) keepIfSame(without(short, key));
  return short;
}

function withPicks(params: JsonObject, { groups, products }: LayerCosts, picks: readonly number[]): JsonObject {
  const base = parseParams(params);
  const rules = groups.flatMap(({ layers, options, workload }, at): [string, LayerParams][] => {
    const { smooth_alpha, ...rule } = ruleFor(options[picks[at]]);
    // A lookup runs the same under any kernel but qdq.
    const kernel = workload.kind === "table" && (base.kernel ?? "qdq") !== "qdq" ? base.kernel : rule.kernel;
    const short = shortened(base, { ...rule, kernel, ...(workload.kind === "matrix" && { smooth_alpha }) });
    return Object.keys(short).length > 0 ? layers.map((name) => [name, short]) : [];
  });
  const floats = layerScheme(base).activation ? products.map((name) => [name, { activation: null }]) : [];
  const all = { ...(params.specific_layer_config as JsonObject | null), ...Object.fromEntries([...rules, ...floats]) };
  return Object.keys(all).length > 0 ? { ...params, specific_layer_config: all } : params;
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
    const { given, plain, float } = this.budget;
    const costs = offered(await this.measureLayers(structure, first, hooks), given);
    const timed = await this.timed(costs.groups, hooks);
    const worth = {
      bytes: WORTH.bytes * plain.bytes,
      ms: (given.ratio < Infinity ? WORTH.ms : WORTH.unaskedMs) * plain.ratio * float.ms,
    };
    const plainPicks = timed.map(() => 0);
    const spared = this.spared(timed, worth);
    const limits = spared.length > 0 ? sparingLimits(this.budget) : this.budget.limits;
    // A spared layer's time is not counted, and the others get no more than they would have had.
    const layers = timed.map((choices, at) =>
      spared.includes(at) ? choices.map((choice) => ({ ...choice, ms: 0 })) : choices,
    );
    const mostMs = spared.length > 0 ? this.usualRoom(layers).ms : Infinity;
    // Less time than this would cost much noise for little: plain int8's if that is fast enough, else near the least.
    const fastest = layers.reduce((sum, choices) => sum + Math.min(...choices.map(({ ms }) => ms)), 0);
    const leastMs = plain.ratio <= limits.ratio ? totalsOf(layers, plainPicks).ms : fastest + 0.01 * float.ms;
    // The default limit tolerates a model that ties with float, but the aim is to be clearly quicker.
    const wantedMs = float.ms * (given.ratio < Infinity ? limits.ratio : Math.min(limits.ratio, CLEARLY_QUICKER));
    const tried: { params: JsonObject; noise: number; excess: number }[] = [];
    // What lies outside the layers is the rest of a measured model: at first the plain one, and then the latest.
    for (let [picks, measured]: [number[], Cost] = [plainPicks, plain]; tried.length < ATTEMPTS; ) {
      const inside = totalsOf(layers, picks);
      const rest = { bytes: measured.bytes - inside.bytes, ms: measured.ratio * float.ms - inside.ms };
      const aim = (key: keyof Limits, limit: number): number => limit * AIM[key] ** (tried.length + 1) - rest[key];
      // If the upgrades over plain int8 took longer than predicted, all such upgrades are taken to do so in proportion.
      const plainMs = { inside: totalsOf(layers, plainPicks).ms, whole: plain.ratio * float.ms };
      const slowdown = (measured.ratio * float.ms - plainMs.whole) / (inside.ms - plainMs.inside);
      const allowed = aim("ms", wantedMs) + rest.ms - plainMs.whole;
      const isProportional = spared.length === 0 && inside.ms > plainMs.inside && slowdown > 1 && allowed > 0;
      const aimedMs = isProportional ? plainMs.inside + allowed / slowdown : aim("ms", wantedMs);
      const isLast = tried.length === ATTEMPTS - 1 && tried.every(({ excess }) => excess > 0);
      const ms = isLast ? leastMs : Math.max(leastMs, Math.min(mostMs, aimedMs));
      // Only a size that the user asked for is worth going below plain int8 for.
      const leastBytes = given.bytes < Infinity ? 0 : totalsOf(layers, plainPicks).bytes;
      const room = { bytes: Math.max(leastBytes, aim("bytes", limits.bytes)), ms };
      picks = allocateWithin(layers, room, worth);
      const params = withPicks(structure, costs, picks);
      const predicted = totalsOf(layers, picks);
      measured = await this.meter.costOf(params, limits.ratio, hooks);
      const excess = excessOver(limits, measured);
      tried.push({ params, noise: predicted.noise, excess });
      const quicker = measured.ratio * float.ms < (1 - CLOSE) * (rest.ms + predicted.ms);
      const wantsMoreTime = predicted.ms > ms - CLOSE * limits.ratio * float.ms;
      if (excess === 0 && !(quicker && wantsMoreTime)) break;
    }
    const [{ params }] = tried.sort((a, b) => a.excess - b.excess || a.noise - b.noise);
    return { params, ...(spared.length > 0 && { spared: spared.flatMap((at) => costs.groups[at].layers) }) };
  }

  /** What the budget leaves for the layers, if the rest of the model is as in plain int8. */
  private usualRoom(layers: readonly TimedChoice[][]): Limits {
    const { limits, plain, float } = this.budget;
    const inside = totalsOf(layers, Array(layers.length).fill(0));
    return {
      bytes: inside.bytes + limits.bytes - plain.bytes,
      ms: inside.ms + (limits.ratio - plain.ratio) * float.ms,
    };
  }

  /** The groups that would ruin the model within the default limit on latency, if that limit can give way. */
  private spared(layers: readonly TimedChoice[][], worth: Limits): number[] {
    if (sparingLimits(this.budget).ratio <= this.budget.limits.ratio) return [];
    return layersToSpare(layers, allocateWithin(layers, this.usualRoom(layers), worth));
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
