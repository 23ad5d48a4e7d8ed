// Turns a plan into an ONNX model. This file writes the quantizers that lie between nodes, and hands each node to its
// kernel.

import { compactModel } from "../../onnx/compact.js";
import type { Attribute } from "../../onnx/graph.js";
import { isOp, type Model, type Node, subgraphsOf } from "../../onnx/graph.js";
import { GraphWriter } from "../../onnx/graph-writer.js";

import { restoreOpset } from "../../onnx/opsets/downgrade.js";

import { elementCount, isFloat } from "../../onnx/tensor.js";

import { roundHalfEven } from "../../util/math.js";
import { FORMATS } from "../formats/formats.js";
import { clampOf, dataInputsOf } from "../ops/operators.js";
import { SMALLEST_SHARED } from "../ops/shared-weights.js";
import type { ActivationPlan } from "../planning/activations.js";
import type { Backend, Kernel, Plan } from "../planning/plan.js";
import type { Range } from "../statistics/distribution.js";
import { hasFaultyKernel, ONNX_RUNTIME } from "../targets/onnxruntime.js";
import { blockwise } from "./blockwise.js";
import { dynamicAttention, dynamicLstm } from "./contrib.js";
import { dynamic, dynamicPerToken } from "./dynamic.js";
import { embedding } from "./embedding.js";
import { encodingOf } from "./encodings.js";
import { floatKernel } from "./float.js";
import { guardSignedPairs } from "./fusion-barriers.js";
import { qdq } from "./qdq.js";
import { writeCodes } from "./stored-weights.js";
import { weightOnly } from "./weight-only.js";

/** In order of preference: a node gets the first kernel that takes it, among those that the target runs. */
const KERNELS: readonly Kernel[] = [
  embedding,
  dynamicLstm,
  dynamicAttention,
  dynamic,
  dynamicPerToken,
  blockwise,
  floatKernel,
  weightOnly,
  qdq,
];

export const DEFAULT_BACKEND: Backend = { target: ONNX_RUNTIME, kernels: KERNELS };

/** Whether the format's own saturation already does the work of a Relu or Clip with these bounds. */
function saturatesWithin({ dataType, affine }: ActivationPlan, bounds: Range): boolean {
  const format = FORMATS[dataType];
  if (!format.integer || !format.calibrated) return false;
  const codes = format.fit(bounds, { symmetric: true, powerOfTwo: false, reduced: false });
  const codeOf = (value: number): number => roundHalfEven(value / affine.scale) + affine.zeroPoint;
  return codeOf(bounds.min) <= codes.min && codeOf(bounds.max) >= codes.max;
}

class Lowering {
  /** The rounded copy of each tensor that also stays available as a float. */
  private readonly roundedCopies = new Map<string, string>();
  /** The new bias of each Add that follows a MatMul, until that Add is written. */
  private readonly biases = new Map<Node, { input: number; name: string }>();

  constructor(
    private readonly plan: Plan,
    private readonly floatWeights: boolean,
    private readonly writer = new GraphWriter(plan.network.graph),
  ) {}

  run(): Model {
    for (const node of this.plan.network.graph.nodes) this.writeNode(node);
    return guardSignedPairs(this.writer.finish(this.plan.network.model));
  }

  /** A body's layers are never finetuned, so they are written as they are saved. */
  private writeBody(attribute: Attribute): Attribute {
    if (attribute.kind !== "graph") return attribute;
    const body = attribute.value;
    const lowering = new Lowering(this.plan.bodies.get(body) as Plan, false, this.writer);
    const value = this.writer.body(body, () => {
      for (const node of body.nodes) lowering.writeNode(node);
    });
    return { kind: "graph", value };
  }

  private writeNode(source: Node): void {
    const { network, placement, constants, kernels } = this.plan;
    const node = { ...source, inputs: source.inputs.map((tensor) => this.merged(source, tensor)) };
    if (subgraphsOf(source).length > 0) {
      const attributes = Object.entries(source.attributes);
      node.attributes = Object.fromEntries(attributes.map(([name, attribute]) => [name, this.writeBody(attribute)]));
    }
    if (isOp(source, "AveragePool") && !hasFaultyKernel(source)) {
      // Newer exporters write dilations of 1, which the integer kernel refuses all the same.
      const { dilations: _ones, ...attributes } = source.attributes;
      node.attributes = attributes;
    }
    if (placement.readers.has(source)) {
      for (const index of dataInputsOf(source)) {
        if (!network.isConstant(source.inputs[index])) node.inputs[index] = this.rounded(source.inputs[index]);
      }
    }
    if (placement.clamps.has(source) && this.foldClamp(source, node)) return;
    node.outputs = source.outputs.map((name) => (placement.roundedAtSource.has(name) ? this.writer.freshName() : name));

    const bias = this.biases.get(source);
    if (bias) node.inputs[bias.input] = bias.name;
    kernels.get(source)?.write({
      plan: this.plan,
      writer: this.writer,
      source,
      node,
      constants: constants.get(source) ?? [],
      floatWeights: this.floatWeights,
      store: ({ weight, input }) => writeCodes(this.writer, weight, this.ownName(source, input)),
      setBias: (holder, name) => {
        if (holder.node === source) node.inputs[holder.input] = name;
        else this.biases.set(holder.node, { input: holder.input, name });
      },
    });
    source.outputs.forEach((name, index) => {
      if (node.outputs[index] !== name) this.writeRounding(name, node.outputs[index], name);
    });
  }

  /** Preparation gave each layer its own name for shared weights. Those that stay float are stored once again. */
  private merged(node: Node, name: string): string {
    const tensor = this.plan.network.graph.initializers.get(name);
    const quantized = this.plan.constants.get(node)?.some(({ input }) => node.inputs[input] === name);
    if (!tensor || quantized || this.floatWeights) return name;
    if (this.isMain) return this.writer.constant(tensor, name);
    // A body keeps its small constants, as shape inference reads shapes and axes only from the graph that uses them.
    return isFloat(tensor) && elementCount(tensor.dims) >= SMALLEST_SHARED ? this.writer.constant(tensor) : name;
  }

  /** A constant's name, if no other node reads it and its quantized form can therefore take it over. */
  private ownName(node: Node, input: number): string | undefined {
    const alone =
      this.isMain && subgraphsOf(node).length === 0 && this.plan.network.graphIndex.soleConsumer(node.inputs[input]);
    return alone ? node.inputs[input] : undefined;
  }

  private get isMain(): boolean {
    return this.plan.network === this.plan.network.main;
  }

  /** Replaces a Relu or Clip by the quantizer after it, if that saturates at the same bounds. Returns whether it did. */
  private foldClamp(source: Node, node: Node): boolean {
    const { network, activations, params } = this.plan;
    const [input, output] = [node.inputs[0], node.outputs[0]];
    const fold = params.FoldRelu !== false;
    if (fold && saturatesWithin(activations.get(output) as ActivationPlan, clampOf(network.graph, source) as Range)) {
      this.writeRounding(output, input, output);
      return true;
    }
    // An integer kernel must be followed directly by its QuantizeLinear.
    if (!fold || params.placement !== "all") node.inputs[0] = this.writeRounding(output, input);
    return false;
  }

  private rounded(tensor: string): string {
    if (this.plan.placement.roundedAtSource.has(tensor)) return tensor;
    const copy = this.roundedCopies.get(tensor) ?? this.writeRounding(tensor, tensor);
    this.roundedCopies.set(tensor, copy);
    return copy;
  }

  /** Rounds `input` as planned for `tensor`. */
  private writeRounding(tensor: string, input: string, output = this.writer.freshName()): string {
    const { network, activations } = this.plan;
    const { dataType, affine } = activations.get(tensor) as ActivationPlan;
    encodingOf(dataType).writeActivation(this.writer, { input, output, affine, ...network.layoutOf(tensor) });
    return output;
  }
}

/** The quantized model, as it is saved. */
export function lowerModel(plan: Plan): Model {
  const lowered = KERNELS.reduce(
    (written, { finish }) => finish?.(written, plan) ?? written,
    new Lowering(plan, false).run(),
  );
  const model = restoreOpset(lowered, plan.network.tensors);
  return plan.params.compact ? compactModel(model) : model;
}

/** The same arithmetic with the layers' rounded weights kept as floats, so that finetuning can change them. */
export function lowerSimulation(plan: Plan): Model {
  return new Lowering(plan, true).run();
}
