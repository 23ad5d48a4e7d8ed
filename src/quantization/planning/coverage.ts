// Describes a plan for the summary and the report: each layer's precision, and what stayed float.

import type { Node } from "../../onnx/graph.js";
import type { Requirements } from "../../onnx/opsets/oldest-runtime.js";
import type { FloatTensor } from "../../onnx/tensor.js";
import { elementCount, isFloat } from "../../onnx/tensor.js";

import { type DataType, FORMATS, isByteInteger } from "../formats/formats.js";
import { operatorSpecOf } from "../ops/operators.js";
import { hasWeights, otherWeightsOf } from "../ops/other-weights.js";
import type { FloatWeights } from "./float-weights.js";
import { floatWeightsOf } from "./float-weights.js";
import type { Kernel, Plan } from "./plan.js";
import { allPlans } from "./plan.js";

export interface LayerPrecision {
  name: string;
  op: string;
  /** How many weights it has; 0 for a product of two activations. */
  parameters: number;
  /** A format's name, such as `int8`, or `float32`. Null where there are no weights, or no float input. */
  weight: string | null;
  activation: string | null;
  /** The kernel that runs it, unless that is `qdq` or `weight_only`. */
  kernel?: string;
  /** In dB, what rounding alone does to its weights, and to its input on the calibration data. Null where none is done. */
  weight_sqnr: number | null;
  activation_sqnr: number | null;
}

/** How much of a model was quantized. */
export interface Coverage {
  /** The layers, the embedding tables and the other nodes with weights, in order: the main graph's, then its bodies'. */
  layers: LayerPrecision[];
  /** How many nodes of each type compute in float, If and Loop bodies included. */
  float_ops: Record<string, number>;
  /** The share of the model's float constants that are still stored as float32. */
  float_parameter_share: number;
  /** The operators that hold those, and why, largest first. Present when that share is over a tenth. */
  float_weights?: FloatWeights[];
  /** Formats that no runtime computes in, and that plain operators only imitate. */
  simulated_formats: string[];
  /** The layers whose int8 products can overflow on x86 CPUs without VNNI. */
  overflow_layers: string[];
  /** The model's opset and IR version, and the oldest ONNX Runtime that loads it. Older studies did not record it. */
  requires?: Requirements;
}

function precisionOf({ network, kernels, placement, activations, constants }: Plan, node: Node): LayerPrecision[] {
  const { graph } = network;
  const others = otherWeightsOf(graph, node);
  const constantsAt = (inputs: number[]): FloatTensor[] =>
    inputs.map((input) => graph.initializers.get(node.inputs[input])).filter(isFloat);
  const weights = others.length > 0 ? constantsAt(others) : constantsAt([0, 1]).slice(0, 1);
  const weighted = hasWeights(graph, node);
  const linear = operatorSpecOf(node)?.kind === "linear" && (weighted || network.isFloat(node.outputs[0]));
  if (!linear && !weighted) return [];
  const computes = linear || others.length > 0;
  const nameOf = (type: DataType | undefined): string => (type ? FORMATS[type].name : "float32");
  const input = placement.readers.has(node) ? activations.get(network.activationsInto(node)[0]) : undefined;
  const [kernel, stored] = [kernels.get(node) as Kernel, constants.get(node)?.[0]?.weight];
  return [
    {
      name: node.name,
      op: node.op,
      parameters: weights.reduce((sum, { dims }) => sum + elementCount(dims), 0),
      weight: weighted ? nameOf(stored?.dataType).replace("8", String(stored?.bits ?? 8)) : null,
      activation: computes ? (kernel.input ?? nameOf(input?.dataType)) : null,
      ...(stored && computes && !["qdq", "weight_only"].includes(kernel.name) && { kernel: kernel.name }),
      weight_sqnr: stored?.sqnr ?? null,
      activation_sqnr: input?.sqnr ?? null,
    },
  ];
}

function floatNodes({ network, kernels, placement, constants }: Plan): Node[] {
  const readsCodes = (node: Node): boolean =>
    Boolean(constants.get(node)?.length) && kernels.get(node)?.name !== "float";
  const isQuantized = (node: Node): boolean =>
    placement.readers.has(node) || placement.clamps.has(node) || readsCodes(node);
  // The types of a body's tensors are unknown.
  const computesFloats = (node: Node): boolean =>
    (network !== network.main || node.outputs.some((tensor) => network.isFloat(tensor))) &&
    operatorSpecOf(node)?.kind !== "move";
  return network.graph.nodes.filter(
    (node) => computesFloats(node) && !isQuantized(node) && !network.biasNodes.has(node),
  );
}

function countByOperator(floating: readonly Node[]): Record<string, number> {
  const counts = new Map<string, number>();
  for (const { op } of floating) counts.set(op, (counts.get(op) ?? 0) + 1);
  return Object.fromEntries([...counts].sort((a, b) => b[1] - a[1]));
}

function mayOverflow({ kernels, placement, activations, constants }: Plan, node: Node): boolean {
  const constant = constants.get(node)?.find(({ input }) => input === 1);
  if (!constant || constant.layer || constant.job.pairedLayer) return constant?.weight.overflows ?? false;
  // A stack of matrices, say: its pairs are not examined, so any full-range int8 counts.
  const input = placement.readers.has(node) ? activations.get(node.inputs[0]) : undefined;
  const { dataType, reduceRange } = constant.job.scheme;
  if (kernels.get(node)?.addsPairs) return dataType === "Int8" && !reduceRange && !constant.weight.bits;
  const bytes = input !== undefined && isByteInteger(input.dataType) && dataType === "Int8";
  return operatorSpecOf(node)?.kind === "linear" && bytes && !reduceRange;
}

/** When more of the parameters than this stay float, the coverage says why. */
const NOTABLE_SHARE = 0.1;

export function coverageOf(plan: Plan): Coverage {
  const plans = allPlans(plan);
  const nodes = plans.flatMap((each) => each.network.graph.nodes.map((node) => [each, node] as const));
  const constants = plans.flatMap((each) => [...each.constants.values()].flat());
  const used = [...plan.activations.values(), ...constants.map(({ weight }) => weight)];
  const formats = new Set(used.map(({ dataType }) => FORMATS[dataType]));
  const floatWeights = floatWeightsOf(plan);
  const floatShare = Math.min(
    1,
    floatWeights.reduce((sum, { share }) => sum + share, 0),
  );
  return {
    layers: nodes.flatMap(([each, node]) => precisionOf(each, node)),
    float_ops: countByOperator(plans.flatMap(floatNodes)),
    float_parameter_share: floatShare,
    ...(floatShare > NOTABLE_SHARE && { float_weights: floatWeights }),
    simulated_formats: [...formats].filter(({ simulated }) => simulated).map(({ name }) => name),
    overflow_layers: nodes.filter(([each, node]) => mayOverflow(each, node)).map(([, { name }]) => name),
  };
}
