// Planning decides everything about a quantized model: each node's kernel, the activations that are quantized, and the
// parameters of those and of the weights.

import type { Graph, Model, Node } from "../../onnx/graph.js";
import { isOp } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { InputError } from "../../util/errors.js";
import type { Assignment } from "../config/layer-rules.js";
import { assignSchemes, matchRules } from "../config/layer-rules.js";
import type { Params } from "../config/params.js";
import type { LayerScheme, TensorScheme } from "../config/scheme.js";
import { FORMATS } from "../formats/formats.js";
import type { Network } from "../ops/network.js";
import { type Cause, type Uninformative, uninformativeTensors, uninformativeWarnings } from "../ops/uninformative.js";
import type { Target } from "../targets/target.js";
import { type ActivationPlan, type Histograms, planActivations } from "./activations.js";
import { type ConstantPlan, planConstants } from "./constants.js";
import { type Placement, place, unrangedNodes } from "./placement.js";
import { protectedNodes } from "./protected-nodes.js";
import { uncalibratedSchemes } from "./uncalibrated.js";
import type { WeightJob } from "./weights.js";

/** One way to run a quantized node. Each is a file in `lowering/`. */
export interface Kernel {
  name: string;
  /** Whether the kernel can run this node under this scheme. */
  takes(node: Node, scheme: LayerScheme, network: Network, params: Params): boolean;
  /** Completes "kernel: <name> …" for weights that the kernel cannot read. */
  refusal?(weight: TensorScheme): string | undefined;
  /** What the kernel itself quantizes its input to as it runs, in the words of a report. */
  input?: string;
  /** The kernel multiplies uint8 inputs by the weights on instructions that can overflow: see `targets/overflow.ts`. */
  addsPairs?: true;
  /** Writes the ONNX nodes that stand for the node. */
  write(site: KernelSite): void;
  /** Rewrites the whole model, once all its nodes are written. */
  finish?(model: Model, plan: Plan): Model;
}

/** A node that is being lowered, and what its kernel needs to write it. */
export interface KernelSite {
  plan: Plan;
  writer: GraphWriter;
  /** The node in the float model, by which the plan knows it. */
  source: Node;
  /** A copy to edit and write. Its activations are already quantized where the placement says so. */
  node: Node;
  constants: readonly ConstantPlan[];
  /** The model is for finetuning, so a layer's rounded weights must stay float32, under their own name. */
  floatWeights: boolean;
  /** Adds a constant's codes to the graph, and returns their name. */
  store(constant: ConstantPlan): string;
  /** Makes `name` the bias that `holder` reads: the layer itself, or the Add that follows a MatMul. */
  setBias(holder: { node: Node; input: number }, name: string): void;
}

/** Where the model will run, and the kernels to choose from, in order of preference. */
export interface Backend {
  target: Target;
  kernels: readonly Kernel[];
}

/** Every decision about a quantized model. Lowering only writes it out. */
export interface Plan {
  network: Network;
  params: Params;
  kernels: Map<Node, Kernel>;
  placement: Placement;
  activations: Map<string, ActivationPlan>;
  constants: Map<Node, ConstantPlan[]>;
  /** The tensors that nothing may be fitted to. */
  uninformative: Uninformative;
  /** The plans of this graph's If, Loop and Scan bodies. */
  bodies: Map<Graph, Plan>;
  warnings: string[];
}

/** The plan and those of all the bodies nested in it, outermost first. */
export function allPlans(plan: Plan): Plan[] {
  return [plan, ...[...plan.bodies.values()].flatMap(allPlans)];
}

/** `observe` is called only if some activation needs calibrating. */
export async function planQuantization(
  network: Network,
  params: Params,
  backend: Backend,
  observe: () => Promise<Histograms>,
  unvaried: readonly Cause[] = [],
): Promise<Plan> {
  let { schemes, kernels } = chooseKernels(network, params, backend);
  const calibrated = [...schemes.values()].some(
    ({ activation }) => activation && FORMATS[activation.dataType].calibrated,
  );
  const histograms: Histograms = calibrated ? await observe() : new Map();
  const placeAll = (): Placement => place(network, backend.target, schemes, params, (tensor) => histograms.get(tensor));
  let placement = placeAll();
  // Masks and settings are constant too, but only a tensor that is to be rounded needs a range.
  const rounded = new Set([...placement.groups.keys()].map((tensor) => network.observedAs(tensor)));
  const ranges = new Map([...histograms].filter(([tensor]) => rounded.has(tensor)));
  const uninformative = uninformativeTensors(network, unvaried, ranges);
  const unranged = unrangedNodes(network, placement, schemes, uninformative);
  const affected = new Set([...network.layers.keys(), ...[...unranged].filter((node) => placement.readers.has(node))]);
  if (unranged.size > 0) {
    ({ schemes, kernels } = chooseKernels(network, params, backend, unranged));
    placement = placeAll();
  }
  const warnings = uninformativeWarnings(network, uninformative, affected);
  const activations = planActivations(network, placement, histograms, (message) => warnings.push(message));
  const context = { network, params, kernels, placement, activations };
  const jobs: WeightJob[] = [];
  const constants = planConstants({ ...context, jobs }, schemes);
  const plan = { ...context, constants, bodies: planBodies(network, params, backend, jobs), uninformative, warnings };
  warnings.push(...idleRules(plan), ...idleKernels(plan));
  return plan;
}

/** A body's tensors can't be observed, so only its weights are planned. */
function planBodies(outer: Network, params: Params, backend: Backend, jobs: WeightJob[]): Map<Graph, Plan> {
  const planBody = (network: Network): Plan => {
    const { schemes, kernels } = chooseKernels(network, params, backend);
    const placement: Placement = {
      groups: new Map(),
      readers: new Set(),
      roundedAtSource: new Set(),
      clamps: new Set(),
    };
    const context = { network, params, kernels, placement, activations: new Map() };
    const constants = planConstants({ ...context, jobs }, schemes);
    const bodies = planBodies(network, params, backend, jobs);
    return { ...context, constants, bodies, uninformative: new Map(), warnings: [] };
  };
  return new Map([...outer.bodies].map(([body, network]) => [body, planBody(network)]));
}

/**
 * Each node's kernel and scheme. A node whose kernel has no use for a static activation scheme is left without one, and
 * the `unranged` ones compute in float.
 */
export function chooseKernels(
  network: Network,
  params: Params,
  { target, kernels: known }: Backend,
  unranged: ReadonlySet<Node> = new Set(),
): { schemes: Map<Node, Assignment>; kernels: Map<Node, Kernel> } {
  const unweighted: Assignment = { kernel: "float", explicit: false };
  const schemes = new Map([
    ...(network === network.main
      ? assignSchemes(network.graph, params)
      : network.graph.nodes.map((node) => [node, unweighted] as const)),
    ...uncalibratedSchemes(network, params),
  ]);
  const available = known.filter(({ name }) => target.kernels.includes(name));
  const needsFloatInput = protectedNodes(network, () => undefined);
  const kernels = new Map<Node, Kernel>();
  for (const [node, asked] of schemes) {
    const isStatic = asked.kernel === "qdq" || !isOp(node, "MatMul", "Gemm");
    const assigned: Assignment = unranged.has(node) && isStatic ? { ...asked, kernel: "float" } : asked;
    const replaced = assigned.kernel === "float" || (assigned.kernel !== "qdq" && isOp(node, "MatMul", "Gemm"));
    const scheme: Assignment = replaced
      ? { ...assigned, activation: undefined, kernel: needsFloatInput.has(node) ? "float" : assigned.kernel }
      : assigned;
    const kernel = available.find((each) => each.takes(node, scheme, network, params)) as Kernel;
    const refusal = scheme.weight && kernel.refusal?.(scheme.weight);
    if (refusal) throw new InputError(`kernel: ${kernel.name}, for the layer "${node.name}", ${refusal}.`);
    schemes.set(node, scheme);
    kernels.set(node, kernel);
  }
  return { schemes, kernels };
}

/** A warning for each rule that gives a format only to nodes that stay float all the same. */
function idleRules(plan: Plan): string[] {
  const { network, params, placement } = plan;
  const constants = new Map(allPlans(plan).flatMap((each) => [...each.constants]));
  const isQuantized = (node: Node): boolean =>
    placement.readers.has(node) ||
    node.outputs.some((tensor) => placement.roundedAtSource.has(tensor)) ||
    Boolean(constants.get(node)?.length);
  const cause = params.placement === "all" ? "" : " Try placement: all.";
  return matchRules(network.graph, params)
    .filter(
      (rule) =>
        (rule.params.activation || rule.params.weight || (rule.params.kernel ?? "float") !== "float") &&
        !rule.nodes.some(isQuantized),
    )
    .map(({ key, pattern }) => `${key}: "${pattern}" has no effect, as its layers stay float.${cause}`);
}

/** A warning for each place that names a kernel for matrices, but gives it no layer that it could run. */
function idleKernels(plan: Plan): string[] {
  const { network, params } = plan;
  const kernels = new Map(allPlans(plan).flatMap((each) => [...each.kernels]));
  const layers = new Set(network.withBodies().flatMap((each) => [...each.layers.keys()]));
  // A model without any layer has a warning of its own.
  if (layers.size === 0) return [];
  const places = [
    { place: "", kernel: params.kernel, nodes: [...kernels.keys()] },
    ...matchRules(network.graph, params).map(({ key, pattern, params: { kernel }, nodes }) => {
      return { place: `${key}: "${pattern}": `, kernel, nodes };
    }),
  ];
  const isMatrix = (node: Node): boolean =>
    (isOp(node, "MatMul", "Gemm") && layers.has(node)) || kernels.get(node)?.input !== undefined;
  return places
    .filter(({ kernel }) => kernel && kernel !== "qdq" && kernel !== "float")
    .filter(({ nodes }) => !nodes.some((node) => isMatrix(node) || kernels.get(node)?.name === "embedding"))
    .map(
      ({ place, kernel }) =>
        `${place}kernel: ${kernel} has no effect, as it runs only MatMul and Gemm layers. For a Conv, use kernel: qdq.`,
    );
}
