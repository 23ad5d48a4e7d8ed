import { allGraphs, type Node } from "../../onnx/graph.js";
import { coverageOf } from "../../quantize/coverage.js";
import type { Network } from "../../quantize/network.js";
import { dataInputsOf, ruleOf } from "../../quantize/operators.js";
import { protectedNodes } from "../../quantize/placement/protected.js";
import { type Plan, planQuantization } from "../../quantize/plan.js";
import type { Params } from "../../quantize/scheme/params.js";

export interface NodeProspect {
  /** The name that per-layer rules use. */
  name: string;
  /** Nodes that were folded into it. Rules may use these names too. */
  aliases: string[];
  op: string;
  /** `default`: quantized unless excluded. `all`: only with `placement: all`. */
  quantized: "default" | "all" | "never";
  /** Why it is not quantized by default. */
  reason: string | null;
}

export interface LayerProspect extends NodeProspect {
  /** Null for a product of two activations. */
  weight_shape: readonly number[] | null;
  parameters: number;
  /** In dB, after rounding to int8 with a scale per channel. Null if its weights stay float. */
  weight_sqnr: number | null;
}

export interface Prospects {
  layers: LayerProspect[];
  other_nodes: NodeProspect[];
}

/** Placement is the same for every format, and float16 needs no calibration data. */
function planWithoutData(network: Network, placement: Params["placement"]): Promise<Plan> {
  const params: Params = { activation: "Float16Spec", weight_params: { quant_granularity: "Channel" }, placement };
  return planQuantization(network, params, async () => new Map());
}

function quantizes({ network, placement, constants }: Plan, node: Node): boolean {
  const { readers, clamps } = placement;
  return readers.has(node) || clamps.has(node) || network.biasNodes.has(node) || Boolean(constants.get(node)?.length);
}

/** Puts into words what the planner decided about a node that no placement quantizes. */
function whyNever(network: Network, node: Node, protection: string | undefined): string {
  const tensors = ruleOf(node) ? dataInputsOf(node).map((input) => node.inputs[input]) : node.outputs;
  if (!tensors.some((tensor) => network.isFloat(tensor)))
    return "it works on shapes, indices or other non-float values";
  if (protection) return protection;
  if (!ruleOf(node)) return "the operator has no quantized form";
  return ruleOf(node)?.follows
    ? "it is quantized only where its input is, and that stays float"
    : "it leads to an output, which stays unrounded without quantize_outputs";
}

/** Asks the planner what it would do with each node. */
export async function prospectsOf(network: Network): Promise<Prospects> {
  const [fused, all] = [await planWithoutData(network, "fused"), await planWithoutData(network, "all")];
  const protections = protectedNodes(network, () => undefined);
  const verdictOn = (node: Node): Pick<NodeProspect, "quantized" | "reason"> => {
    if (quantizes(fused, node)) return { quantized: "default", reason: null };
    if (!quantizes(all, node)) return { quantized: "never", reason: whyNever(network, node, protections.get(node)) };
    const reason = ruleOf(node)?.kernel ? "it is not between two integer kernels" : "it has no fast integer kernel";
    return { quantized: "all", reason };
  };
  const identify = ({ name, aliases, op }: Node): Omit<NodeProspect, "quantized" | "reason"> => ({ name, aliases, op });
  const precisions = new Map(coverageOf(fused).layers.map((layer) => [layer.name, layer]));
  const prospects: Prospects = { layers: [], other_nodes: [] };
  for (const node of network.graph.nodes) {
    const prospect = { ...identify(node), ...verdictOn(node) };
    const precision = precisions.get(node.name);
    if (precision) {
      const weight_shape = fused.constants.get(node)?.[0]?.job.tensor.dims ?? null;
      const { parameters, weight_sqnr } = precision;
      prospects.layers.push({ ...prospect, weight_shape, parameters, weight_sqnr });
    } else prospects.other_nodes.push(prospect);
  }
  for (const node of allGraphs(network.graph).flatMap((graph, at) => (at > 0 ? graph.nodes : []))) {
    prospects.other_nodes.push({ ...identify(node), quantized: "never", reason: "it is inside an If, Loop or Scan" });
  }
  return prospects;
}
