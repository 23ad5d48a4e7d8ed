// Describes a plan for the summary and the report: each layer's precision, and what stayed float.

import { allGraphs, type Node, readsOf } from "../../onnx/graph.js";
import type { Requirements } from "../../onnx/opsets/oldest-runtime.js";
import { elementCount, isFloat, type Tensor } from "../../onnx/tensor.js";
import { type DataType, FORMATS, isByteInteger } from "../formats/formats.js";
import { operatorSpecOf } from "../ops/operators.js";
import { isTable } from "./constants.js";
import type { Kernel, Plan } from "./plan.js";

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
  /** The Conv, Gemm and MatMul layers and the embedding tables of the main graph, in order. */
  layers: LayerPrecision[];
  /** How many nodes of each type compute in float, If and Loop bodies included. */
  float_ops: Record<string, number>;
  /** The share of the model's float constants that are still stored as float32. */
  float_parameter_share: number;
  /** Formats that no runtime computes in, and that plain operators only imitate. */
  simulated_formats: string[];
  /** The layers whose int8 products can overflow on x86 CPUs without VNNI. */
  overflow_layers: string[];
  /** The model's opset and IR version, and the oldest ONNX Runtime that loads it. Older studies did not record it. */
  requires?: Requirements;
}

function precisionOf({ network, kernels, placement, activations, constants }: Plan, node: Node): LayerPrecision[] {
  const tensors = node.inputs.slice(0, 2).map((name) => network.graph.initializers.get(name));
  const weights = tensors.find(isFloat);
  const linear = operatorSpecOf(node)?.kind === "linear" && network.isFloat(node.outputs[0]);
  if (!linear && !(weights && isTable(node, weights))) return [];
  const nameOf = (type: DataType | undefined): string => (type ? FORMATS[type].name : "float32");
  const input = placement.readers.has(node) ? activations.get(network.activationsInto(node)[0]) : undefined;
  const [kernel, stored] = [kernels.get(node) as Kernel, constants.get(node)?.[0]?.weight];
  return [
    {
      name: node.name,
      op: node.op,
      parameters: weights ? elementCount(weights.dims) : 0,
      weight: weights ? nameOf(stored?.dataType).replace("8", String(stored?.bits ?? 8)) : null,
      activation: linear ? (kernel.input ?? nameOf(input?.dataType)) : null,
      ...(stored && linear && !["qdq", "weight_only"].includes(kernel.name) && { kernel: kernel.name }),
      weight_sqnr: stored?.sqnr ?? null,
      activation_sqnr: input?.sqnr ?? null,
    },
  ];
}

function floatOperators({ network, kernels, placement, constants }: Plan): Record<string, number> {
  const readsCodes = (node: Node): boolean =>
    Boolean(constants.get(node)?.length) && kernels.get(node)?.name !== "float";
  const isQuantized = (node: Node): boolean =>
    placement.readers.has(node) || placement.clamps.has(node) || readsCodes(node);
  const [main, ...bodies] = allGraphs(network.graph);
  const computesFloats = (node: Node): boolean =>
    node.outputs.some((tensor) => network.isFloat(tensor)) && operatorSpecOf(node)?.kind !== "move";
  const floating = [
    ...main.nodes.filter((node) => computesFloats(node) && !isQuantized(node) && !network.biasNodes.has(node)),
    ...bodies.flatMap((graph) => graph.nodes),
  ];
  const counts = new Map<string, number>();
  for (const { op } of floating) counts.set(op, (counts.get(op) ?? 0) + 1);
  return Object.fromEntries([...counts].sort((a, b) => b[1] - a[1]));
}

function mayOverflow({ placement, activations, constants }: Plan, node: Node): boolean {
  const constant = constants.get(node)?.find(({ input }) => input === 1);
  if (!constant || constant.layer) return constant?.weight.overflows ?? false;
  // A stack of matrices, say: its pairs are not examined, so any full-range int8 counts.
  const input = placement.readers.has(node) ? activations.get(node.inputs[0]) : undefined;
  const { dataType, reduceRange } = constant.job.scheme;
  const bytes = input !== undefined && isByteInteger(input.dataType) && dataType === "Int8";
  return operatorSpecOf(node)?.kind === "linear" && bytes && !reduceRange;
}

/** A constant counts as float while any node, in an If or Loop body too, reads it as one. */
function floatShare({ network: { graph }, constants }: Plan): number {
  const rounded = new Map<Node, string[]>(graph.nodes.map((node) => [node, []]));
  for (const [node, plans] of constants) {
    for (const { input, layer, inputScale } of plans) {
      rounded.get(node)?.push(node.inputs[input]);
      const bias = inputScale === undefined ? undefined : layer?.bias;
      if (bias) rounded.get(bias.node)?.push(bias.node.inputs[bias.input]);
    }
  }
  const [main, ...bodies] = allGraphs(graph).map(({ initializers }) => [...initializers.values()]);
  const kept = graph.nodes.flatMap((node) => readsOf(node).filter((name) => !rounded.get(node)?.includes(name)));
  const count = (tensors: (Tensor | undefined)[]): number =>
    [...new Set([...tensors, ...bodies.flat()])].filter(isFloat).reduce((sum, { dims }) => sum + elementCount(dims), 0);
  return count(kept.map((name) => graph.initializers.get(name))) / (count(main) || 1);
}

export function coverageOf(plan: Plan): Coverage {
  const { graph } = plan.network;
  const constants = [...plan.constants.values()].flat();
  const used = [...plan.activations.values(), ...constants.map(({ weight }) => weight)];
  const formats = new Set(used.map(({ dataType }) => FORMATS[dataType]));
  return {
    layers: graph.nodes.flatMap((node) => precisionOf(plan, node)),
    float_ops: floatOperators(plan),
    float_parameter_share: floatShare(plan),
    simulated_formats: [...formats].filter(({ simulated }) => simulated).map(({ name }) => name),
    overflow_layers: graph.nodes.filter((node) => mayOverflow(plan, node)).map(({ name }) => name),
  };
}
