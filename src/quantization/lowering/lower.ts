import { compactModel } from "../../onnx/compact.js";
import { isOp, type Model, type Node } from "../../onnx/graph.js";
import { GraphWriter } from "../../onnx/graph-writer.js";
import { floatTensor } from "../../onnx/tensor.js";
import { roundHalfEven } from "../../util/math.js";
import { FORMATS } from "../formats/formats.js";
import { clampOf, dataInputsOf, hasFaultyKernel } from "../ops/operators.js";
import type { ActivationPlan } from "../planning/activations.js";
import { type ConstantPlan, isTable } from "../planning/constants.js";
import type { Plan } from "../planning/plan.js";
import { nearestCodes } from "../planning/weights.js";
import type { Range } from "../statistics/distribution.js";
import { guardSignedPairs, needsFusionBarrier, needsRowBias } from "./fusion-barriers.js";
import { gathersCodes, writeBias, writeLookup, writeWeight } from "./qdq.js";
import { dequantizeOnLoad } from "./weight-only.js";

/** Whether the format's own saturation already does the work of a Relu or Clip with these bounds. */
function saturatesWithin({ dataType, affine }: ActivationPlan, bounds: Range): boolean {
  const format = FORMATS[dataType];
  if (!format.integer || !format.calibrated) return false;
  const codes = format.fit(bounds, { symmetric: true, powerOfTwo: false, reduced: false });
  const codeOf = (value: number): number => roundHalfEven(value / affine.scale) + affine.zeroPoint;
  return codeOf(bounds.min) <= codes.min && codeOf(bounds.max) >= codes.max;
}

class Emitter {
  private readonly writer: GraphWriter;
  /** The rounded copy of each tensor that also stays available as a float. */
  private readonly roundedCopies = new Map<string, string>();
  /** The new bias for each MatMul's Add. */
  private readonly biases = new Map<Node, { input: number; name: string }>();

  constructor(
    private readonly plan: Plan,
    private readonly floatWeights: boolean,
  ) {
    this.writer = new GraphWriter(plan.network.graph);
  }

  emit(): Model {
    for (const node of this.plan.network.graph.nodes) this.writeNode(node);
    return guardSignedPairs(this.writer.finish(this.plan.network.model));
  }

  private writeNode(source: Node): void {
    const { network, placement, constants } = this.plan;
    const node = { ...source, inputs: source.inputs.map((tensor) => this.merged(source, tensor)) };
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

    const planned = constants.get(source) ?? [];
    if (planned.length && isTable(source, planned[0].job.tensor) && gathersCodes(planned[0])) {
      writeLookup(this.writer, node, planned[0], this.ownName(source, 0));
    } else {
      for (const constant of planned) this.writeConstant(source, node, constant);
      const bias = this.biases.get(source);
      if (bias) node.inputs[bias.input] = bias.name;
      const simulatedLayer = this.floatWeights && network.layers.has(source);
      if (!simulatedLayer && needsFusionBarrier(this.plan, source))
        node.inputs[0] = this.writer.fusionBarrier(node.inputs[0]);
      this.writer.add(node);
    }
    source.outputs.forEach((name, index) => {
      if (node.outputs[index] !== name) this.writeRounding(name, node.outputs[index], name);
    });
  }

  /** Preparation gave each layer its own name for shared weights. Those that stay float are stored once again. */
  private merged(node: Node, name: string): string {
    const tensor = this.plan.network.graph.initializers.get(name);
    const quantized = this.plan.constants.get(node)?.some(({ input }) => node.inputs[input] === name);
    return tensor && !quantized && !this.floatWeights ? this.writer.constant(tensor, name) : name;
  }

  /** A constant's name, if no other node reads it and its quantized form can therefore take it over. */
  private ownName(node: Node, input: number): string | undefined {
    return this.plan.network.graphIndex.soleConsumer(node.inputs[input]) ? node.inputs[input] : undefined;
  }

  private writeConstant(source: Node, node: Node, constant: ConstantPlan): void {
    const { layer, job, weight, bias, input } = constant;
    if (layer && this.floatWeights) {
      const codes = nearestCodes(job, weight.quantParams);
      this.writer.replace(
        source.inputs[1],
        FORMATS[weight.dataType].decode(codes, job.tensor.dims, weight.quantParams),
      );
      return;
    }
    node.inputs[input] = writeWeight(this.writer, constant, this.ownName(source, input));
    if (!layer || !bias) return;
    const holder = layer.bias ?? { node: source, input: 2 };
    const dims = this.plan.network.graph.initializers.get(holder.node.inputs[holder.input])?.dims;
    const name =
      dims && dims.length > 1
        ? this.writer.constant(floatTensor(bias, dims))
        : writeBias(this.writer, constant, bias, {
            compact: this.plan.params.compact === true,
            row: needsRowBias(this.plan, source),
          });
    this.biases.set(holder.node, { input: holder.input, name });
  }

  /** Returns true if the clamp is gone. Otherwise it stays, after a rounding of its input where one is wanted. */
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
    FORMATS[dataType].writeActivation(this.writer, { input, output, affine, ...network.layoutOf(tensor) });
    return output;
  }
}

/** The model with Q/DQ nodes, as it is saved. */
export function lowerModel(plan: Plan): Model {
  const written = new Emitter(plan, false).emit();
  const model = plan.params.dequantize_on_load ? dequantizeOnLoad(written) : written;
  return plan.params.compact ? compactModel(model) : model;
}

/** The same arithmetic with the layers' rounded weights kept as floats, so that finetuning can change them. */
export function lowerSimulation(plan: Plan): Model {
  return new Emitter(plan, true).emit();
}
