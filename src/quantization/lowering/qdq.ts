// Static quantization in the Q/DQ form (Jacob et al. 2018). The float operator stays in the graph between pairs of
// QuantizeLinear and DequantizeLinear with calibrated scales, and the runtime fuses them into an integer kernel. A
// 16-bit float takes the same way, with Casts in place of the pairs.

import { int, type Node } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import { roundHalfEven } from "../../util/math.js";
import { FORMATS } from "../formats/formats.js";
import { unpackIntegers } from "../formats/integer.js";
import type { ConstantPlan } from "../planning/constants.js";
import type { Kernel, KernelSite, Plan } from "../planning/plan.js";
import { nearestCodes } from "../planning/weights.js";
import { encodingOf } from "./encodings.js";
import { needsFusionBarrier } from "./fusion-barriers.js";

const INT32_MAX = 2 ** 31 - 1;

/** An int32 bias counts steps of input scale × weight scale, so that the kernel can add it to its sum directly. */
function writeBias(
  { writer, plan: { params } }: KernelSite,
  constant: ConstantPlan,
  bias: Float32Array,
  row: boolean,
): string {
  const dims = row ? [1, bias.length] : [bias.length];
  const { inputScale, layer, weight } = constant;
  if (inputScale === undefined) return writer.constant(floatTensor(bias, dims));
  const weightScales = weight.quantParams.scales;
  const perChannel = weight.quantParams.axis !== undefined;
  const scales = bias.map((_, channel) => inputScale * weightScales[channel % weightScales.length]);
  const data = Int32Array.from(bias, (value, channel) =>
    Math.max(-INT32_MAX, Math.min(roundHalfEven(value / scales[channel]), INT32_MAX)),
  );
  // The runtime multiplies the two once, when it loads the model.
  const derived = params.compact && perChannel && weightScales.length === layer?.outputChannels;
  const scale = derived
    ? writer.op("Mul", [writer.scalar(inputScale), writer.constant(floatTensor(weightScales))])
    : writer.constant(perChannel ? floatTensor(scales) : floatTensor([scales[0]], []));
  const stored = writer.constant({ type: "int32", dims, data });
  return writer.op("DequantizeLinear", [stored, scale], perChannel ? { axis: int(dims.length - 1) } : {});
}

/**
 * Where shapes are fixed, the runtime fuses a MatMul of sequences and its bias [N] into a float Gemm, whose weights are
 * dequantized on every run. A bias [1, N] adds the same values, and is not fused.
 */
function needsRowBias({ network: { graph, tensors } }: Plan, node: Node): boolean {
  if (node.op !== "MatMul" || (tensors.get(node.inputs[0])?.rank ?? 0) < 3) return false;
  return graph.inputs.every(({ shape }) => shape?.every((size) => typeof size === "number"));
}

/** Writes a constant as floats in a kernel's own way, or returns undefined to leave it to the format's encoding. */
type Dequantizer = (constant: ConstantPlan) => string | undefined;

function writeConstant(site: KernelSite, constant: ConstantPlan, dequantizer?: Dequantizer): void {
  const { plan, writer, source, node } = site;
  const { layer, job, weight, bias, input } = constant;
  const { dataType, stored, quantParams } = weight;
  if (layer && site.floatWeights) {
    // GPTQ may already have chosen other codes than the nearest.
    const { integer, simulated } = FORMATS[dataType];
    const codes = integer && !simulated ? unpackIntegers(stored) : nearestCodes(job, quantParams);
    writer.replace(source.inputs[1], FORMATS[dataType].decode(codes, stored.dims, quantParams));
    return;
  }
  node.inputs[input] =
    dequantizer?.(constant) ??
    encodingOf(dataType).writeConstant(writer, site.store(constant), stored.dims, quantParams);
  if (!layer || !bias) return;
  const holder = layer.bias ?? { node: source, input: 2 };
  const dims = plan.network.graph.initializers.get(holder.node.inputs[holder.input])?.dims;
  site.setBias(
    holder,
    dims && dims.length > 1
      ? writer.constant(floatTensor(bias, dims))
      : writeBias(site, constant, bias, needsRowBias(plan, source)),
  );
}

/** Keeps the float operator, and feeds it dequantized constants. */
export function writeDequantized(site: KernelSite, dequantizer?: Dequantizer): void {
  const { plan, writer, source, node, constants } = site;
  for (const constant of constants) writeConstant(site, constant, dequantizer);
  const standsIn = site.floatWeights && plan.network.layers.has(source);
  if (!standsIn && needsFusionBarrier(plan, source)) node.inputs[0] = writer.fusionBarrier(node.inputs[0]);
  writer.add(node);
}

export const qdq: Kernel = { name: "qdq", takes: () => true, write: writeDequantized };
