// The `inspect` command's work: lists a model's contents, and asks the planner which nodes it would quantize.

import { GraphView } from "../onnx/find-layers.js";
import { allGraphs, type Dimension, type Model, type Node, type ValueInfo } from "../onnx/graph.js";
import { loadModel, quantizedOperator } from "../onnx/load.js";
import { type IntegerKernel, integerKernelOf, readLayers } from "../onnx/read-quantization.js";
import { elementCount } from "../onnx/tensor.js";
import type { Params } from "../quantization/config/params.js";
import { DEFAULT_BACKEND } from "../quantization/lowering/lower.js";
import { Network } from "../quantization/ops/network.js";
import { dataInputsOf, operatorSpecOf } from "../quantization/ops/operators.js";
import { prepareModel } from "../quantization/passes/prepare.js";
import { coverageOf } from "../quantization/planning/coverage.js";
import { allPlans, type Plan, planQuantization } from "../quantization/planning/plan.js";
import { protectedNodes } from "../quantization/planning/protected-nodes.js";
import { hasIntegerKernel } from "../quantization/targets/target.js";
import { InputError } from "../util/errors.js";

export interface Port {
  name: string;
  type: string | null;
  /** The shape, or null if the rank is unknown. A string names a dynamic dimension. */
  shape: Dimension[] | null;
}

/** A layer of a model that is quantized already. */
interface QuantizedLayer {
  name: string;
  op: string;
  weight_shape: readonly number[] | null;
  /** How the weights are stored, such as "int8 per channel". */
  weight: string | null;
  activation: string;
}

export interface InspectedNode {
  /** The name that per-layer rules use. */
  name: string;
  /** The names of the nodes that were folded into this one. Rules may use these names too. */
  aliases: string[];
  op: string;
  /** When the node is quantized: by `default` unless it is excluded, only with `placement: all`, or `never`. */
  quantized: "default" | "all" | "never";
  /** Why the node is not quantized by default, or null if it is. */
  reason: string | null;
}

interface InspectedLayer extends InspectedNode {
  /** The shape of the weights, or null for a product of two activations. */
  weight_shape: readonly number[] | null;
  parameters: number;
  /** The weights' SQNR in dB after rounding to int8 with a scale per channel. Null if they stay float. */
  weight_sqnr: number | null;
}

interface QuantizableNodes {
  layers: InspectedLayer[];
  other_nodes: InspectedNode[];
}

export interface Inspection extends QuantizableNodes {
  model: string;
  size_bytes: number;
  opset: number;
  /** The opset versions of the other operator domains. */
  domains: Record<string, number>;
  inputs: Port[];
  outputs: Port[];
  /** The number of nodes of each operator before any optimization, the commonest first. */
  operators: Record<string, number>;
  /** The number and size of the constant values of each type. */
  weights: Record<string, { values: number; bytes: number }>;
  already_quantized: boolean;
  quantized_layers: QuantizedLayer[];
  /** Why the model as a whole can't be quantized, or null if it can. */
  problem: string | null;
  warnings: string[];
}

const portOf = ({ name, type, shape }: ValueInfo): Port => ({ name, type: type ?? null, shape: shape ?? null });

function contentsOf({ graph }: Model): Pick<Inspection, "operators" | "weights"> {
  const nodes = allGraphs(graph).flatMap((each) => each.nodes);
  const operators = new Map<string, number>();
  for (const { op, domain } of nodes.filter((node) => node.op !== "Constant")) {
    const name = domain ? `${domain}.${op}` : op;
    operators.set(name, (operators.get(name) ?? 0) + 1);
  }
  const weights: Inspection["weights"] = {};
  for (const { type, dims, data } of [
    ...allGraphs(graph).flatMap((each) => [...each.initializers.values()]),
    ...nodes.flatMap(({ op, attributes: { value } }) =>
      op === "Constant" && value?.kind === "tensor" ? value.value : [],
    ),
  ]) {
    const { values, bytes } = weights[type] ?? { values: 0, bytes: 0 };
    weights[type] = { values: values + elementCount(dims), bytes: bytes + data.byteLength };
  }
  return {
    operators: Object.fromEntries([...operators].sort((a, b) => b[1] - a[1])),
    weights: Object.fromEntries(Object.entries(weights).sort((a, b) => b[1].bytes - a[1].bytes)),
  };
}

function showWeight(type: string, { granularity, groupSize }: IntegerKernel["weight"] = {}): string {
  return groupSize ? `${type} in groups of ${groupSize}` : granularity === "Channel" ? `${type} per channel` : type;
}

function quantizedLayers({ graph }: Model): QuantizedLayer[] {
  const view = new GraphView(graph);
  return readLayers(view).map(({ name, node, weights, packed, weight, activation }) => {
    const kernel = integerKernelOf(view, node);
    const type = packed ? `${packed.signed ? "" : "u"}int${packed.bits}` : (weight ?? weights)?.type;
    return {
      name,
      op: node.op,
      weight_shape: (packed ?? weights)?.dims ?? null,
      weight: type ? showWeight(type, weight ?? kernel?.weight) : null,
      activation: activation?.type ?? kernel?.input ?? (/^Q|Integer$/.test(node.op) ? "8-bit" : "float"),
    };
  });
}

async function quantizationOf(model: Model): Promise<Partial<Inspection>> {
  if (quantizedOperator(model)) return { already_quantized: true, quantized_layers: quantizedLayers(model) };
  try {
    const prepared = await prepareModel(model, { optimize: true, runtime: "cpu" });
    return { ...(await quantizableNodes(new Network(prepared.model, prepared.tensors))), warnings: prepared.warnings };
  } catch (error) {
    if (error instanceof InputError) return { problem: error.message };
    throw error;
  }
}

/** Plans with float16 activations, which need no calibration data. Placement is the same for every format. */
function planWithoutData(network: Network, placement: Params["placement"]): Promise<Plan> {
  const params: Params = { activation: "Float16Spec", weight_params: { quant_granularity: "Channel" }, placement };
  return planQuantization(network, params, DEFAULT_BACKEND, async () => new Map());
}

function quantizes({ network, placement, constants }: Plan, node: Node): boolean {
  const { readers, clamps } = placement;
  return readers.has(node) || clamps.has(node) || network.biasNodes.has(node) || Boolean(constants.get(node)?.length);
}

/** Explains why no placement quantizes a node. */
function whyNever(network: Network, node: Node, protection: string | undefined): string {
  const tensors = operatorSpecOf(node) ? dataInputsOf(node).map((input) => node.inputs[input]) : node.outputs;
  if (!tensors.some((tensor) => network.isFloat(tensor)))
    return "it works on shapes, indices or other non-float values";
  if (protection) return protection;
  if (!operatorSpecOf(node)) return "the operator has no quantized form";
  return operatorSpecOf(node)?.follows
    ? "it is quantized only where its input is, and that stays float"
    : "it leads to an output, which stays unrounded without quantize_outputs";
}

/** Asks the planner what it would do with each node. */
async function quantizableNodes(network: Network): Promise<QuantizableNodes> {
  const [fused, all] = [await planWithoutData(network, "fused"), await planWithoutData(network, "all")];
  const protections = protectedNodes(network, () => undefined);
  const decisionFor = (node: Node): Pick<InspectedNode, "quantized" | "reason"> => {
    if (quantizes(fused, node)) return { quantized: "default", reason: null };
    if (!quantizes(all, node)) return { quantized: "never", reason: whyNever(network, node, protections.get(node)) };
    if (hasIntegerKernel(DEFAULT_BACKEND.target, node))
      return { quantized: "all", reason: "it is not between two integer kernels" };
    return { quantized: "all", reason: "it has no fast integer kernel" };
  };
  const identify = ({ name, aliases, op }: Node): Pick<Node, "name" | "aliases" | "op"> => ({ name, aliases, op });
  const precisions = new Map(coverageOf(fused).layers.map((layer) => [layer.name, layer]));
  const nodes: QuantizableNodes = { layers: [], other_nodes: [] };
  for (const node of network.graph.nodes) {
    const inspected = { ...identify(node), ...decisionFor(node) };
    const precision = precisions.get(node.name);
    if (precision) {
      const weight_shape = fused.constants.get(node)?.[0]?.job.tensor.dims ?? null;
      const { parameters, weight_sqnr } = precision;
      nodes.layers.push({ ...inspected, weight_shape, parameters, weight_sqnr });
    } else nodes.other_nodes.push(inspected);
  }
  for (const { constants } of allPlans(fused).slice(1)) {
    for (const [node, [constant]] of constants) {
      const precision = precisions.get(node.name);
      if (precision && constant) {
        const { parameters, weight_sqnr } = precision;
        const weight_shape = constant.job.tensor.dims;
        nodes.layers.push({
          ...identify(node),
          quantized: "default",
          reason: null,
          weight_shape,
          parameters,
          weight_sqnr,
        });
      } else
        nodes.other_nodes.push({ ...identify(node), quantized: "never", reason: "it is inside an If, Loop or Scan" });
    }
  }
  return nodes;
}

/** Reports what a model contains and what can be quantized in it, without needing any data. */
export async function inspectModel(path: string): Promise<Inspection> {
  const { model, sizeBytes } = loadModel(path);
  return {
    model: path,
    size_bytes: sizeBytes,
    opset: model.opset,
    domains: model.domains,
    inputs: model.graph.inputs.map(portOf),
    outputs: model.graph.outputs.map(portOf),
    ...contentsOf(model),
    layers: [],
    other_nodes: [],
    already_quantized: false,
    quantized_layers: [],
    problem: null,
    warnings: [],
    ...(await quantizationOf(model)),
  };
}
