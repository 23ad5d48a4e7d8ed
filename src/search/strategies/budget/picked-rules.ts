// Writes the option that was picked for each group of layers as per-layer rules.

import { overlay } from "../../../quantization/config/layer-rules.js";
import type { LayerParams, Params } from "../../../quantization/config/params.js";
import { layerScheme, parseParams } from "../../../quantization/config/scheme.js";
import type { LayerCosts } from "../../../sensitivity/layer-costs.js";
import { ruleFor } from "../../../sensitivity/layer-options.js";
import { InputError } from "../../../util/errors.js";
import type { JsonObject } from "../../../util/json.js";
import { canonicalJson } from "../../../util/json.js";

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

export function withPicks(params: JsonObject, { groups, products }: LayerCosts, picks: readonly number[]): JsonObject {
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
