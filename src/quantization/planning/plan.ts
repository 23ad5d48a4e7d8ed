import type { Node } from "../../onnx/graph.js";
import { assignSchemes, matchRules } from "../config/layer-rules.js";
import type { Params } from "../config/params.js";
import { FORMATS } from "../formats/formats.js";
import type { Network } from "../ops/network.js";
import { type ActivationPlan, type Histograms, planActivations } from "./activations.js";
import { type ConstantPlan, planConstants } from "./constants.js";
import { type Placement, place } from "./placement.js";

/** Every decision about a quantized model; writing it out is mechanical. */
export interface Plan {
  network: Network;
  params: Params;
  placement: Placement;
  activations: Map<string, ActivationPlan>;
  constants: Map<Node, ConstantPlan[]>;
  warnings: string[];
}

/** `observe` is called only if some activation needs calibrating. */
export async function planQuantization(
  network: Network,
  params: Params,
  observe: () => Promise<Histograms>,
): Promise<Plan> {
  const schemes = assignSchemes(network.graph, params);
  const calibrated = [...schemes.values()].some(
    ({ activation }) => activation && FORMATS[activation.dataType].calibrated,
  );
  const histograms: Histograms = calibrated ? await observe() : new Map();
  const warnings: string[] = [];
  const placement = place(network, schemes, params, (tensor) => histograms.get(tensor));
  const activations = planActivations(network, placement, histograms, (message) => warnings.push(message));
  const context = { network, params, placement, activations };
  const plan = { ...context, constants: planConstants(context, schemes), warnings };
  warnings.push(...idleRules(plan));
  return plan;
}

/** A warning for each rule that gives a format only to nodes that stay float all the same. */
function idleRules({ network, params, placement, constants }: Plan): string[] {
  const isQuantized = (node: Node): boolean =>
    placement.readers.has(node) ||
    node.outputs.some((tensor) => placement.roundedAtSource.has(tensor)) ||
    Boolean(constants.get(node)?.length);
  const cause = params.placement === "all" ? "" : " Try placement: all.";
  return matchRules(network.graph, params)
    .filter((rule) => (rule.params.activation || rule.params.weight) && !rule.nodes.some(isQuantized))
    .map(({ key, pattern }) => `${key}: "${pattern}" has no effect, as its layers stay float.${cause}`);
}
