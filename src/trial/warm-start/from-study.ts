import { GraphView, type Matchable, matchLayers } from "../../onnx/find-layers.js";
import type { Graph } from "../../onnx/graph.js";
import { elementCount } from "../../onnx/tensor.js";
import { assignSchemes, matchRules, patternMatcher } from "../../quantization/config/layer-rules.js";
import type { Params } from "../../quantization/config/params.js";
import { parseParams } from "../../quantization/config/scheme.js";
import type { LayerPrecision } from "../../quantization/planning/coverage.js";
import type { Control } from "../../util/control.js";
import { InputError } from "../../util/errors.js";
import type { Json, JsonObject } from "../../util/json.js";
import type { TrialContext } from "../trial-context.js";

export interface EarlierTrials {
  trials: { number: number; params: JsonObject }[];
  /** The earlier model's layers, as its study recorded them. The model itself may be gone. */
  layers: Pick<LayerPrecision, "name" | "op" | "parameters">[];
}

export interface WarmStartTrials {
  trials: JsonObject[];
  /** Messages for the user about what could not be transferred. */
  notes: string[];
}

function matchesSomething(graph: Graph, rule: Params): boolean {
  try {
    return matchRules(graph, rule).length > 0;
  } catch (error) {
    if (error instanceof InputError) return false;
    throw error;
  }
}

/** Maps the name of each earlier layer to the name of the matching layer in this model. */
function renamings(earlier: EarlierTrials["layers"], graph: Graph): Map<string, string> {
  const shapeOf = (op: string, parameters: number): string => `${op.replace("Gemm", "MatMul")} ${parameters}`;
  const view = new GraphView(graph);
  const layers = new Set(view.layers().map(({ node }) => node));
  const ours = graph.nodes.flatMap((node): Matchable[] => {
    const weights = node.inputs.slice(0, 2).flatMap((name) => graph.initializers.get(name) ?? []);
    const table = node.op === "Gather" && weights[0]?.type === "float32";
    const parameters = weights.length ? elementCount(weights[0].dims) : 0;
    return layers.has(node) || table ? [{ name: node.name, shape: shapeOf(node.op, parameters) }] : [];
  });
  const theirs = earlier.map(({ name, op, parameters }) => ({ name, shape: shapeOf(op, parameters) }));
  return new Map(matchLayers(theirs, ours).map(({ left, right }) => [left.name, right.name]));
}

function translateRules(
  params: JsonObject,
  earlier: EarlierTrials["layers"],
  graph: Graph,
  unmatched: Set<string>,
): JsonObject {
  const renamed = renamings(earlier, graph);
  const names = earlier.map(({ name }) => name);
  const translateName = (pattern: string): string[] => {
    const matched = names.includes(pattern) ? [pattern] : names.filter((name) => patternMatcher(pattern).test(name));
    // A rule stays as written if its layers kept their names, or if it matches only nodes that are not layers.
    const unmoved = matched.every((name) => (renamed.get(name) ?? name) === name);
    const gone = names.includes(pattern) && !renamed.has(pattern);
    if (unmoved && !gone && matchesSomething(graph, { exclude: pattern })) return [pattern];
    for (const name of matched.length ? matched : [pattern]) if (!renamed.has(name)) unmatched.add(name);
    return matched.flatMap((name) => renamed.get(name) ?? []);
  };
  const translateType = (type: string): string[] => {
    if (matchesSomething(graph, { layer_type_config: { [type]: {} } })) return [type];
    unmatched.add(type);
    return [];
  };
  const rekey = (rules: Json, keysFor: (key: string) => string[]): JsonObject =>
    Object.fromEntries(
      Object.entries(rules as JsonObject).flatMap(([key, rule]) => keysFor(key).map((each) => [each, rule])),
    );
  const { exclude, specific_layer_config: byName, layer_type_config: byType } = params;
  const excluded = ([exclude ?? []].flat() as string[]).flatMap(translateName);
  return {
    ...params,
    ...(exclude && { exclude: typeof exclude === "string" && excluded.length === 1 ? excluded[0] : excluded }),
    ...(byName && { specific_layer_config: rekey(byName, translateName) }),
    ...(byType && { layer_type_config: rekey(byType, translateType) }),
  };
}

/** Warm start from a study: returns its trials, with their per-layer rules translated to this model's names. */
export async function transferTrials(
  context: TrialContext,
  earlier: EarlierTrials,
  control: Control,
): Promise<WarmStartTrials> {
  const derived: WarmStartTrials = { trials: [], notes: [] };
  const unmatched = new Set<string>();
  for (const { number, params } of earlier.trials) {
    try {
      const { graph } = (await context.quantizer.prepared(parseParams(params), control)).network;
      const translated = translateRules(params, earlier.layers, graph, unmatched);
      assignSchemes(graph, parseParams(translated));
      derived.trials.push(translated);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      derived.notes.push(`Its trial ${number} does not suit this model: ${error.message}`);
    }
  }
  if (unmatched.size > 0)
    derived.notes.push(`Rules for ${[...unmatched].join(", ")} are dropped: nothing here matches them.`);
  return derived;
}
