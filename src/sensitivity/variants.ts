import type { Graph } from "../onnx/graph.js";
import { matchRules, overlay } from "../quantization/config/layer-rules.js";
import type { LayerParams, Params } from "../quantization/config/params.js";
import { DEFAULT_SPECS } from "../quantization/config/scheme.js";
import { operatorSpecOf } from "../quantization/ops/operators.js";
import { hasWeights } from "../quantization/ops/other-weights.js";
import { allScopes } from "../quantization/ops/scopes.js";
import type { JsonObject } from "../util/json.js";

export const FLOAT = { activation: null, weight: null } as const;

type Side = "activation" | "weight";

/** The part of a model to quantize: `only` one layer or all `except` one, and optionally just one `side` of it. */
export interface Variant {
  /** Null quantizes no layer at all. */
  only?: string | null;
  except?: string;
  side?: Side;
}

/** Turns off the steps that refit weights and biases, which would make probing each layer as slow as a trial. */
export function roundedToNearest(params: JsonObject): JsonObject {
  return { ...params, algorithms: null, bias_correction: false, compact: false };
}

/** Merges each node's rules into one, keyed by its exact name, so that one node's rule can be replaced alone. */
export function rulesByNode(graph: Graph, params: Params): Map<string, LayerParams> {
  const quantizable = new Set([
    ...graph.nodes.filter(operatorSpecOf),
    ...allScopes(graph).flatMap((scope) => scope.nodes.filter((node) => hasWeights(scope, node))),
  ]);
  const merged = new Map<string, LayerParams>();
  for (const { nodes, params: rule } of matchRules(graph, params)) {
    for (const { name } of nodes.filter((node) => quantizable.has(node))) {
      const earlier = merged.get(name);
      merged.set(name, earlier ? overlay(earlier, rule) : rule);
    }
  }
  return merged;
}

const quantizesInput = ({ kernel }: LayerParams): boolean => Boolean(kernel) && kernel !== "qdq" && kernel !== "float";

/** Whether some layer's kernel quantizes its input as it runs, whatever `activation` says. */
export function quantizesOwnInputs(params: Params): boolean {
  const rules = [params.layer_type_config, params.specific_layer_config].flatMap((config) =>
    Object.values(config ?? {}),
  );
  return [params, ...rules].some(quantizesInput);
}

/** Returns parameters that quantize only the weights or only the activations, in per-layer rules too. */
export function oneSided(params: Params, side: Side): Params {
  const off = (rule: LayerParams): LayerParams =>
    side === "weight" ? { activation: null, ...(quantizesInput(rule) && { kernel: "qdq" }) } : { weight: null };
  const each = (rules: Params["layer_type_config"]): Params["layer_type_config"] =>
    rules
      ? Object.fromEntries(Object.entries(rules).map(([pattern, rule]) => [pattern, { ...rule, ...off(rule) }]))
      : null;
  const untuned = side === "activation" && { algorithms: null, bias_correction: false };
  const rules = {
    specific_layer_config: each(params.specific_layer_config),
    layer_type_config: each(params.layer_type_config),
  };
  return { ...params, ...off(params), ...untuned, ...rules };
}

/** Returns parameters that quantize only the variant's part of the model, in the same way as `params` do. */
export function variantOf(graph: Graph, params: Params, { only, except, side }: Variant): Params {
  const rules = rulesByNode(graph, params);
  if (except !== undefined) rules.set(except, FLOAT);
  let variant: Params = {
    ...params,
    exclude: null,
    layer_type_config: null,
    specific_layer_config: Object.fromEntries(rules),
  };
  if (only !== undefined) {
    const { activation = DEFAULT_SPECS.activation, weight = DEFAULT_SPECS.weight } = params;
    const { activation_params, weight_params } = params;
    const usual = { activation, weight, activation_params, weight_params };
    const own = only === null ? {} : { [only]: overlay(usual, rules.get(only) ?? {}) };
    variant = { ...variant, ...FLOAT, specific_layer_config: own };
  }
  return side ? oneSided(variant, side) : variant;
}
