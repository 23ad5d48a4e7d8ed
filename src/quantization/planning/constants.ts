// Chooses how each constant is quantized: layers' weights and biases, embedding tables, and other operands.

import { isOp, type Node } from "../../onnx/graph.js";
import { allFinite, elementCount, type FloatTensor, isFloat } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { canonicalJson } from "../../util/json.js";
import type { Assignment } from "../config/layer-rules.js";
import type { Params } from "../config/params.js";
import type { TensorScheme } from "../config/scheme.js";
import { FORMATS, isByteInteger } from "../formats/formats.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import type { Network } from "../ops/network.js";
import { dataInputsOf, operatorSpecOf } from "../ops/operators.js";
import { isTable, otherWeightsOf } from "../ops/other-weights.js";
import type { Tie } from "../ops/tied-weights.js";
import { tieOf } from "../ops/tied-weights.js";
import { addsInPairs } from "../targets/overflow.js";
import type { ActivationPlan } from "./activations.js";
import type { Placement } from "./placement.js";
import { phaseNodes } from "./protected-nodes.js";
import { fitBias, type QuantizedWeight, quantizeWeight, type WeightJob } from "./weights.js";

/** A constant input of a node, quantized. */
export interface ConstantPlan {
  input: number;
  job: WeightJob;
  weight: QuantizedWeight;
  /** The layer whose weights the constant is, if any. */
  layer?: LinearLayer;
  /** The layer's bias; finetuning may replace it. */
  bias?: Float32Array;
  /** The scale of the layer's input, when the bias is to be an int32. */
  inputScale?: number;
  /** For a table that is stored as another layer's weights. `job` and `weight` are then that layer's. */
  tie?: Tie;
}

interface PlanningContext {
  network: Network;
  params: Params;
  kernels: ReadonlyMap<Node, { name: string; addsPairs?: true }>;
  placement: Placement;
  activations: Map<string, ActivationPlan>;
  /** How the layers that were planned so far, in any graph, round their weights. */
  jobs: WeightJob[];
}

/** When input and weight have more bits than this together, an int32 has too little room left for the bias. */
const INTEGER_BIAS_BITS = 24;

/** Codes that are safe for an integer kernel also suit a float one, so a layer takes those of an earlier sharer. */
function sharedJob({ jobs }: PlanningContext, job: WeightJob): WeightJob {
  const keyOf = ({ scheme, axes }: WeightJob): string => canonicalJson([scheme, axes]);
  const earlier = jobs.find((other) => other.tensor === job.tensor && other.pairedLayer && keyOf(other) === keyOf(job));
  jobs.push(job);
  return earlier && !job.pairedLayer && job.scheme.reduceRange === "pairs" ? earlier : job;
}

function planLayer(context: PlanningContext, layer: LinearLayer, scheme: TensorScheme): ConstantPlan {
  const { node } = layer;
  const input = context.placement.readers.has(node) ? context.activations.get(node.inputs[0]) : undefined;
  const ungrouped = scheme.granularity !== "Group";
  const byteInput = input ? isByteInteger(input.dataType) : context.kernels.get(node)?.addsPairs;
  const signedKernel = byteInput && scheme.dataType === "Int8" && ungrouped;
  const job = sharedJob(context, {
    tensor: layer.weight,
    scheme,
    axes: { channel: layer.outputAxis, group: layer.inputAxis },
    pairedLayer: signedKernel && addsInPairs(layer) ? layer : undefined,
  });
  const plan = { input: 1, job, layer, bias: layer.bias?.values, weight: quantizeWeight(job) };
  if (!input || !ungrouped || (node.op === "MatMul" && context.params.placement !== "all")) return plan;
  const formats = [FORMATS[input.dataType], FORMATS[scheme.dataType]];
  const integers = formats.every(({ integer, simulated }) => integer && !simulated);
  if (!integers || formats[0].bits + formats[1].bits > INTEGER_BIAS_BITS) return plan;
  const inputScale = input.affine.scale;
  return { ...plan, inputScale, weight: plan.bias ? fitBias(job, plan.weight, plan.bias, inputScale) : plan.weight };
}

/** The job for a constant that is not a layer's weights: a table, or an operand such as a position embedding. */
function operandJob(
  context: PlanningContext,
  node: Node,
  tensor: FloatTensor,
  schemes: Assignment,
): WeightJob | undefined {
  const { activation, weight } = schemes;
  if (!weight) return undefined;
  if (isTable(node, tensor)) return { tensor, scheme: weight, axes: { channel: 0, group: 1 } };
  if (operatorSpecOf(node)?.kind === "linear") {
    // It is not known which of its values the kernel adds in pairs, so avoiding overflow costs a whole bit.
    const inIntegers = context.kernels.get(node)?.name !== "float";
    const reduceRange = weight.reduceRange === "pairs" ? weight.dataType === "Int8" && inIntegers : weight.reduceRange;
    return { tensor, scheme: { ...weight, reduceRange } };
  }
  if (!activation || !context.placement.readers.has(node)) return undefined;
  const scheme = context.params.AlignEltwiseQuantType === false ? weight : activation;
  return { tensor, scheme: { ...scheme, method: "MinMax", options: {} } };
}

/** Shorter rows share a scale, as one for each would be a large part of their size. */
const SHORTEST_ROW = 32;

/** The job for the weights of a recurrent, fused or other operator that is not a layer. */
function otherWeightJob(context: PlanningContext, node: Node, tensor: FloatTensor, given: TensorScheme): WeightJob {
  const { dims } = tensor;
  const paired = context.kernels.get(node)?.addsPairs === true && given.dataType === "Int8";
  if (node.op === "Attention") {
    const axes = { outputAxis: 1, inputAxis: 0, groups: 1, outputChannels: dims[1] };
    const layer = { ...axes, node, weight: tensor, output: node.outputs[0], shared: false };
    return { tensor, scheme: given, axes: { channel: 1, group: 0 }, pairedLayer: paired ? layer : undefined };
  }
  // Pairs are only examined in a matrix, so here avoiding overflow costs a whole bit.
  const scheme = given.reduceRange === "pairs" ? { ...given, reduceRange: paired && !given.bits } : given;
  const last = dims.length - 1;
  const axes = { channel: isOp(node, "LSTM", "GRU", "RNN") ? 1 : dims.findIndex((size) => size > 1), group: last };
  const { integer, bits } = FORMATS[scheme.dataType];
  // A stack of matrices gets a scale for each row of each, as groups that are a row long.
  const stacked = elementCount(dims.slice(0, last)) > dims[axes.channel] && dims[last] >= SHORTEST_ROW;
  const byRow = scheme.granularity === "Channel" && stacked && integer && bits <= 8;
  return { tensor, axes, scheme: byRow ? { ...scheme, granularity: "Group", groupSize: dims[last] } : scheme };
}

function refuseNonFinite(node: Node, tensor: FloatTensor): void {
  if (allFinite(tensor)) return;
  const value = tensor.data.find((each) => !Number.isFinite(each));
  throw new InputError(`the layer "${node.name}" has a weight of ${value}. Export it again, or exclude it.`);
}

function storedAlike(a: TensorScheme, b: TensorScheme): boolean {
  return (
    a.dataType === b.dataType && a.bits === b.bits && a.granularity === b.granularity && a.groupSize === b.groupSize
  );
}

export function planConstants(context: PlanningContext, schemes: Map<Node, Assignment>): Map<Node, ConstantPlan[]> {
  const { graph, layers } = context.network;
  const phases = new Set(phaseNodes(context.network).filter((node) => operatorSpecOf(node)?.kind === "linear"));
  const layerPlans = new Map<LinearLayer, ConstantPlan>();
  const planOnce = (layer: LinearLayer, scheme: TensorScheme): ConstantPlan => {
    refuseNonFinite(layer.node, layer.weight);
    if (!layerPlans.has(layer)) layerPlans.set(layer, planLayer(context, layer, scheme));
    return layerPlans.get(layer) as ConstantPlan;
  };
  const planTied = (node: Node, table: FloatTensor, { kernel, weight }: Assignment): ConstantPlan | undefined => {
    const tie = kernel !== "qdq" && context.kernels.get(node)?.name === "embedding" && tieOf(table, layers.values());
    const theirs = tie && schemes.get(tie.layer.node)?.weight;
    if (!tie || !theirs || !weight || !storedAlike(weight, theirs)) return undefined;
    const { job, weight: stored } = planOnce(tie.layer, theirs);
    return { input: 0, job, weight: stored, tie };
  };
  const planInput = (node: Node, input: number, assignment: Assignment): ConstantPlan[] => {
    const tensor = graph.initializers.get(node.inputs[input]);
    if (!isFloat(tensor) || elementCount(tensor.dims) === 0 || phases.has(node)) return [];
    if (assignment.weight && otherWeightsOf(graph, node).includes(input)) {
      refuseNonFinite(node, tensor);
      const job = otherWeightJob(context, node, tensor, assignment.weight);
      return [{ input, job, weight: quantizeWeight(job) }];
    }
    const layer = input === 1 ? layers.get(node) : undefined;
    if (layer && assignment.weight) return [planOnce(layer, assignment.weight)];
    const tied = planTied(node, tensor, assignment);
    if (tied) return [tied];
    const job = operandJob(context, node, tensor, assignment);
    return job && allFinite(tensor) ? [{ input, job, weight: quantizeWeight(job) }] : [];
  };
  return new Map(
    [...schemes].map(([node, assignment]) => [
      node,
      [...new Set([...dataInputsOf(node), ...otherWeightsOf(graph, node)])].flatMap((input) =>
        planInput(node, input, assignment),
      ),
    ]),
  );
}
