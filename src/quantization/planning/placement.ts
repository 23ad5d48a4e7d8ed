// Placement: which activations get a quantizer, and which of them share a scale.

import type { Node } from "../../onnx/graph.js";
import type { Assignment } from "../config/layer-rules.js";
import type { Params } from "../config/params.js";
import type { TensorScheme } from "../config/scheme.js";
import { FORMATS } from "../formats/formats.js";
import type { Network } from "../ops/network.js";
import { dataInputsOf, operatorSpecOf } from "../ops/operators.js";
import { causesAt, type Uninformative } from "../ops/uninformative.js";
import type { Range } from "../statistics/distribution.js";
import { hasIntegerKernel, type Target, writesFloats } from "../targets/target.js";
import { protectedNodes } from "./protected-nodes.js";

/** Activations that share one scale and zero point. */
interface ScaleGroup {
  scheme: TensorScheme;
  explicit: boolean;
  tensors: string[];
  /** The tensors whose values set the range. The others only hold values that were copied from these. */
  measured: Set<string>;
}

/** The activations that are quantized, and the nodes that see them so. */
export interface Placement {
  groups: Map<string, ScaleGroup>;
  /** The nodes that read rounded activations. */
  readers: Set<Node>;
  /** Tensors that are rounded where they are made, for every reader. Others keep a float copy for float readers. */
  roundedAtSource: Set<string>;
  /** Each Relu or Clip that is folded into the node before it, which then has no scale of its own. */
  clamps: Set<Node>;
}

type RangeOf = (tensor: string) => Range | undefined;

/** The model's outputs, and the tensors that are only reshaped to become them. */
function outputsOf({ graph, graphIndex }: Network): Set<string> {
  const outputs = new Set(graph.outputs.map(({ name }) => name));
  for (const tensor of outputs) {
    const producer = graphIndex.producer(tensor);
    const rule = producer && operatorSpecOf(producer);
    const reshapes = producer?.op === "Cast" || (rule?.kind === "move" && rule.follows && producer?.op !== "MaxPool");
    if (producer && reshapes && graphIndex.soleConsumer(producer.inputs[0])) outputs.add(producer.inputs[0]);
  }
  return outputs;
}

type PlacementParams = Pick<Params, "placement" | "quantize_outputs" | "AlignSlice" | "AlignConcat">;

export function place(
  network: Network,
  target: Target,
  schemes: Map<Node, Assignment>,
  params: PlacementParams,
  rangeOf: RangeOf,
): Placement {
  const kept = protectedNodes(network, rangeOf);
  const isFree = (node: Node): boolean => schemes.get(node)?.activation !== undefined && !kept.has(node);
  const supported = network.graph.nodes.filter(
    (node) =>
      isFree(node) &&
      !network.biasNodes.has(node) &&
      network.activationsInto(node).length > 0 &&
      dataInputsOf(node).every((index) => network.isFloat(node.inputs[index])),
  );
  const clampsAfter = (node: Node): Node[] =>
    network.activationsOutOf(node).flatMap((tensor) => [network.clampAfter(tensor) ?? []].flat().filter(isFree));
  const resultsOf = (node: Node): string[] => network.activationsOutOf(clampsAfter(node)[0] ?? node);
  const folded = new Set(supported.flatMap(clampsAfter));
  const outputs = outputsOf(network);
  const mayRound = (tensor: string): boolean => params.quantize_outputs === true || !outputs.has(tensor);
  const nodes = supported.filter((node) => !folded.has(node));
  const { readers, writers } = PLACEMENT_POLICIES[params.placement ?? "fused"]({
    network,
    target,
    nodes,
    resultsOf,
    mayRound,
  });

  const placement: Placement = {
    groups: new Map(),
    readers: new Set(readers),
    roundedAtSource: new Set(),
    clamps: new Set(),
  };
  const roundResult = (tensor: string, node: Node): void => {
    requestScheme(placement, tensor, schemes.get(node) as Assignment);
    placement.roundedAtSource.add(tensor);
  };
  for (const node of readers) {
    for (const tensor of network.activationsInto(node))
      requestScheme(placement, tensor, schemes.get(node) as Assignment);
  }
  for (const node of writers) {
    const results = resultsOf(node).filter(mayRound);
    for (const tensor of results) roundResult(tensor, node);
    if (results.length) for (const clamp of clampsAfter(node)) placement.clamps.add(clamp);
    shareScales(placement, params, node, network.activationsInto(node), results);
  }
  for (const { name } of params.quantize_outputs ? network.graph.outputs : []) {
    const producer = network.graphIndex.producer(name);
    if (producer && isFree(producer) && network.isFloat(name)) roundResult(name, producer);
  }
  return placement;
}

/** The nodes that must compute in float, if the placement needs a range that the calibration data does not give. */
export function unrangedNodes(
  network: Network,
  { groups }: Placement,
  schemes: ReadonlyMap<Node, Assignment>,
  uninformative: Uninformative,
): Set<Node> {
  const isCalibrated = (scheme?: TensorScheme): boolean => scheme !== undefined && FORMATS[scheme.dataType].calibrated;
  const lacksRange = ({ scheme, measured }: ScaleGroup): boolean =>
    isCalibrated(scheme) && [...measured].some((tensor) => uninformative.has(network.observedAs(tensor)));
  if (![...groups.values()].some(lacksRange)) return new Set();
  const isUnranged = (node: Node): boolean =>
    isCalibrated(schemes.get(node)?.activation) && causesAt(network, uninformative, node).length > 0;
  return new Set(network.graph.nodes.filter(isUnranged));
}

/** Where neighbours want different schemes for one tensor, a rule beats the default, and then more bits win. */
function mergeScheme(group: ScaleGroup, other: Pick<ScaleGroup, "scheme" | "explicit">): void {
  const rank = ({ scheme, explicit }: typeof other): number => (explicit ? 100 : 0) + FORMATS[scheme.dataType].bits;
  if (rank(other) > rank(group)) [group.scheme, group.explicit] = [other.scheme, other.explicit];
}

function requestScheme({ groups }: Placement, tensor: string, { activation, explicit }: Assignment): void {
  const requested = { scheme: activation as TensorScheme, explicit };
  const group = groups.get(tensor);
  if (group) mergeScheme(group, requested);
  else groups.set(tensor, { ...requested, tensors: [tensor], measured: new Set([tensor]) });
}

function shareScales(
  { groups }: Placement,
  params: PlacementParams,
  node: Node,
  inputs: string[],
  results: string[],
): void {
  // The runtime slices codes only if they keep their scale.
  const alignSlice = params.AlignSlice ?? params.placement !== "all";
  const moves = node.op === "Slice" ? alignSlice : operatorSpecOf(node)?.kind === "move";
  if (results.length === 0 || !(moves || (node.op === "Concat" && params.AlignConcat))) return;
  const into = groups.get(inputs[0]) as ScaleGroup;
  for (const tensor of [...inputs, ...results]) {
    const group = groups.get(tensor) as ScaleGroup;
    if (group === into) continue;
    mergeScheme(into, group);
    into.tensors.push(...group.tensors);
    for (const member of group.measured) into.measured.add(member);
    for (const member of group.tensors) groups.set(member, into);
  }
  if (moves) for (const tensor of results) into.measured.delete(tensor);
}

interface PlacementCandidates {
  network: Network;
  target: Target;
  /** The nodes that may be quantized, in graph order. */
  nodes: readonly Node[];
  /** A node's results: its outputs, or those of the Relu or Clip that is folded into it. */
  resultsOf(node: Node): string[];
  /** False for a tensor that must reach the user unrounded. */
  mayRound(tensor: string): boolean;
}

interface Selection {
  /** The nodes that read rounded activations. */
  readers: Node[];
  /** The readers whose results are rounded too. */
  writers: Node[];
}

const isLinear = (node: Node): boolean => operatorSpecOf(node)?.kind === "linear";

function everyOperator({ network, nodes, resultsOf, mayRound }: PlacementCandidates): Selection {
  const rounded = new Set<string>();
  const readers = nodes.filter((node) => {
    const input = node.inputs[dataInputsOf(node)[0]];
    if (operatorSpecOf(node)?.follows && !rounded.has(input)) return false;
    if (!network.activationsInto(node).every((tensor) => isLinear(node) || mayRound(tensor))) return false;
    for (const tensor of [...network.activationsInto(node), ...resultsOf(node).filter(mayRound)]) rounded.add(tensor);
    return true;
  });
  return { readers, writers: readers };
}

/**
 * The layers, and the operators that lie between two of them and have integer kernels of their own. Any other
 * operator would only add rounding error, and conversions to pay for.
 */
function integerKernels({ network, target, nodes, resultsOf, mayRound }: PlacementCandidates): Selection {
  const layers = nodes.filter((node) => isLinear(node) && hasIntegerKernel(target, node));
  const integerOutput = layers.filter((node) => !writesFloats(target, node));
  const inputsOf = (some: Node[]): string[] => some.flatMap((node) => network.activationsInto(node));
  let between = nodes.filter(
    (node) => !isLinear(node) && hasIntegerKernel(target, node) && resultsOf(node).every(mayRound),
  );
  for (let before = -1; before !== between.length; ) {
    before = between.length;
    const available = new Set([...inputsOf(layers), ...[...integerOutput, ...between].flatMap(resultsOf)]);
    const wanted = new Set(inputsOf([...layers, ...between]));
    between = between.filter(
      (node) =>
        network.activationsInto(node).every((tensor) => available.has(tensor)) &&
        resultsOf(node).some((tensor) => wanted.has(tensor)),
    );
  }
  return { readers: [...layers, ...between], writers: [...integerOutput, ...between] };
}

const PLACEMENT_POLICIES: Record<NonNullable<Params["placement"]>, (candidates: PlacementCandidates) => Selection> = {
  all: everyOperator,
  fused: integerKernels,
  inputs: ({ nodes }) => ({ readers: nodes.filter(isLinear), writers: [] }),
};
