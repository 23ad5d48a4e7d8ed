import type { JsonObject } from "../../common/json.js";
import type { Graph } from "../../onnx/graph.js";
import { matchRules, overlay } from "../../quantize/scheme/layer-rules.js";
import type { LayerParams, Params } from "../../quantize/scheme/params.js";
import { DEFAULT_SPECS } from "../../quantize/scheme/scheme.js";

export const FLOAT = { activation: null, weight: null } as const;

export type Side = "activation" | "weight";

/** What a variant of a scheme quantizes: one layer, or all but one; with `side`, only its weights or activations. */
export interface Variant {
  only?: string;
  except?: string;
  side?: Side;
}

/** The parameters without the steps that refit weights and biases, which would take as long as a trial for each layer. */
export function roundedToNearest(params: JsonObject): JsonObject {
  return { ...params, algorithms: null, bias_correction: false, compact: false };
}

/** Each node's rules merged into one, by its exact name. These never overlap, so any of them can be replaced. */
export function rulesByNode(graph: Graph, params: Params): Map<string, LayerParams> {
  const merged = new Map<string, LayerParams>();
  for (const { nodes, params: rule } of matchRules(graph, params)) {
    for (const { name } of nodes) {
      const earlier = merged.get(name);
      merged.set(name, earlier ? overlay(earlier, rule) : rule);
    }
  }
  return merged;
}

/** The parameters that quantize just that part, and quantize it as `params` do. */
export function variantOf(graph: Graph, params: Params, { only, except, side }: Variant): Params {
  const off = side && { [side === "weight" ? "activation" : "weight"]: null };
  const rules = rulesByNode(graph, params);
  if (except !== undefined) rules.set(except, FLOAT);
  const bare = { ...params, ...off, exclude: null, layer_type_config: null };
  if (only === undefined) {
    return {
      ...bare,
      specific_layer_config: Object.fromEntries([...rules].map(([name, rule]) => [name, { ...rule, ...off }])),
    };
  }
  const {
    activation = DEFAULT_SPECS.activation,
    weight = DEFAULT_SPECS.weight,
    activation_params,
    weight_params,
  } = params;
  const own = overlay({ activation, weight, activation_params, weight_params }, rules.get(only) ?? {});
  return {
    ...bare,
    ...FLOAT,
    activation_params: {},
    weight_params: {},
    specific_layer_config: { [only]: { ...own, ...off } },
  };
}
