// Applies the per-layer rules (`exclude`, `specific_layer_config` and `layer_type_config`) to a model's nodes.
import { allGraphs, type Graph, type Node } from "../../onnx/graph.js";
import { didYouMean, InputError, messageOf } from "../../util/errors.js";
import { canonicalJson, isObject } from "../../util/json.js";
import { operatorSpecOf } from "../ops/operators.js";
import { hasWeights } from "../ops/other-weights.js";
import { allScopes } from "../ops/scopes.js";
import type { LayerParams, Params } from "./params.js";
import { type LayerScheme, layerScheme } from "./scheme.js";

export interface LayerRule {
  key: "exclude" | "specific_layer_config" | "layer_type_config";
  pattern: string;
  params: LayerParams;
  nodes: Node[];
}

export interface Assignment extends LayerScheme {
  /** Whether a rule set the activation scheme. If so, it overrides a neighbour's default on a shared tensor. */
  explicit: boolean;
}

const FLOAT: LayerParams = { activation: null, weight: null };

const namesOf = (node: Node): string[] => [node.name, ...node.aliases];
const typesOf = (node: Node): string[] => [node.op, node.originalOp ?? node.op];

const asksToQuantize = (params: LayerParams): boolean => Object.values(params).some((value) => value !== null);

/** Finds the nodes that each per-layer rule in `params` matches. Throws if a rule matches nothing. */
export function matchRules(graph: Graph, params: Params): LayerRule[] {
  const nodes = allGraphs(graph).flatMap((each) => each.nodes);
  const isQuantizable = (node: Node): boolean =>
    (Boolean(operatorSpecOf(node)) && graph.nodes.includes(node)) ||
    allScopes(graph).some((scope) => scope.nodes.includes(node) && hasWeights(scope, node));
  const rule = (key: LayerRule["key"], pattern: string, layer: LayerParams): LayerRule => {
    const labelsOf = key === "layer_type_config" ? typesOf : namesOf;
    const named = nodes.filter((node) => labelsOf(node).includes(pattern));
    const matcher = named.length ? undefined : patternMatcher(pattern);
    const matched = matcher ? nodes.filter((node) => labelsOf(node).some((label) => matcher.test(label))) : named;
    if (matched.length && asksToQuantize(layer) && !matched.some(isQuantizable)) {
      const [{ name, op }] = matched;
      const reason = operatorSpecOf(matched[0]) ? "is inside an If or Loop, and has no weights" : `has the type ${op}`;
      throw new InputError(
        `${key}: "${pattern}" matches only layers that always stay float: "${name}" ${reason}. Remove it.`,
      );
    }
    if (matched.length) return { key, pattern, params: layer, nodes: matched };
    const hint = didYouMean(pattern, nodes.flatMap(labelsOf), 3) || " `quantsearch inspect` lists the layers.";
    throw new InputError(`${key}: "${pattern}" matches no layer of the model.${hint}`);
  };
  const configured = (key: "layer_type_config" | "specific_layer_config"): LayerRule[] =>
    Object.entries(params[key] ?? {}).map(([pattern, layer]) => rule(key, pattern, layer));
  return [
    ...configured("layer_type_config"),
    ...configured("specific_layer_config"),
    ...[params.exclude ?? []].flat().map((pattern) => rule("exclude", pattern, FLOAT)),
  ];
}

/** Returns the path of the first setting that `a` and `b` set to different values. */
function firstConflict(a: object, b: object): string | undefined {
  const others = new Map(Object.entries(b));
  for (const [key, value] of Object.entries(a)) {
    const other = others.get(key);
    if (other === undefined) continue;
    if (isObject(value) && isObject(other)) {
      const inner = firstConflict(value, other);
      if (inner) return `${key}.${inner}`;
    } else if (canonicalJson(value) !== canonicalJson(other)) return key;
  }
  return undefined;
}

/** Throws if two rules of equal priority disagree. A rule by name has priority over a rule by type. */
function refuseConflicts(node: Node, rules: readonly LayerRule[]): void {
  for (const [index, a] of rules.entries()) {
    for (const b of rules.slice(index + 1)) {
      if ((a.key === "layer_type_config") !== (b.key === "layer_type_config")) continue;
      const excludedAndSet = a.key !== b.key && asksToQuantize(a.params);
      const setting = firstConflict(a.params, b.params) ?? (excludedAndSet ? "whether it is quantized" : undefined);
      if (!setting) continue;
      throw new InputError(
        `${a.key} "${a.pattern}" and ${b.key} "${b.pattern}" both match the layer "${node.name}" and disagree on ` +
          `${setting}. Narrow one of them.`,
      );
    }
  }
}

/** Applies the rule `over` on top of the parameters `base`. */
export function overlay(base: LayerParams, over: LayerParams): LayerParams {
  const sideParams = <Side extends "activation" | "weight">(side: Side): LayerParams[`${Side}_params`] => {
    const inherited = base[`${side}_params`];
    // When the rule names a Spec, an inherited data_type must not override it.
    return { ...inherited, ...(over[side] && { data_type: undefined }), ...over[`${side}_params`] };
  };
  return { ...base, ...over, activation_params: sideParams("activation"), weight_params: sideParams("weight") };
}

/** The rules that match each node, in bodies too, in the order in which they apply. */
export function rulesFor(graph: Graph, params: Params): Map<Node, LayerRule[]> {
  const rulesOf = new Map<Node, LayerRule[]>();
  for (const rule of matchRules(graph, params)) {
    for (const node of rule.nodes) rulesOf.set(node, [...(rulesOf.get(node) ?? []), rule]);
  }
  for (const [node, rules] of rulesOf) refuseConflicts(node, rules);
  return rulesOf;
}

/** Returns the scheme of each node of the main graph. */
export function assignSchemes(graph: Graph, params: Params): Map<Node, Assignment> {
  const rulesOf = rulesFor(graph, params);
  const standard = { ...layerScheme(params), explicit: false };
  return new Map(
    graph.nodes.map((node) => {
      const rules = rulesOf.get(node);
      if (!rules) return [node, standard];
      const scheme = layerScheme(rules.map((rule) => rule.params).reduce(overlay, params));
      const explicit = rules.some((rule) => rule.params.activation || rule.params.activation_params);
      return [node, { ...scheme, explicit }];
    }),
  );
}

const MAX_RANGE_LENGTH = 10_000;

const escaped = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");

function alternatives(body: string, pattern: string): string[] {
  const run = /^(\d+)\.\.(\d+)$/.exec(body);
  if (!run) return body.split(",").map((part) => globSource(part));
  const [first, last] = [Number(run[1]), Number(run[2])];
  if (last < first || last - first >= MAX_RANGE_LENGTH) {
    throw new InputError(
      `the pattern "${pattern}": {${body}} must count upwards, over at most ${MAX_RANGE_LENGTH} numbers.`,
    );
  }
  return Array.from({ length: last - first + 1 }, (_, step) => String(first + step).padStart(run[1].length, "0"));
}

function globSource(glob: string): string {
  return glob.replace(/\{([^{}]*)\}|\*+|[\s\S]/g, (token, body: string | undefined) => {
    if (body !== undefined) return `(?:${alternatives(body, glob).join("|")})`;
    if (token.startsWith("*")) return ".*";
    return token === "?" ? "." : escaped(token);
  });
}

/** Compiles a whole-name glob (`*`, `?`, `{a,b}`, `{0..3}`), or a regular expression if it starts with `^`. */
export function patternMatcher(pattern: string): RegExp {
  if (!pattern.startsWith("^")) return new RegExp(`^${globSource(pattern)}$`, "s");
  try {
    return new RegExp(pattern);
  } catch (error) {
    throw new InputError(`the pattern "${pattern}" starts with ^, so it is a regular expression: ${messageOf(error)}`);
  }
}
