// Dynamic quantization: a layer finds its input's range on every run, so it needs no calibration. ONNX Runtime fuses
// DynamicQuantizeLinear, MatMulInteger and the scaling after them into one integer kernel.
//
// With a scale for each token (ZeroQuant; Yao et al. 2022), each row of the input [..., depth] is first divided by its
// largest magnitude, and the result's row is multiplied by it. A token with outliers then costs no other its precision.

import { createNode } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { int64Tensor } from "../../onnx/tensor.js";
import type { KernelName } from "../config/params.js";
import { FORMATS, isByteInteger } from "../formats/formats.js";
import { scaleDims } from "../formats/quant-params.js";
import type { Kernel, KernelSite } from "../planning/plan.js";
import { asInputByOutput, isMatrixLayer, writeWithBias } from "./matrix-layer.js";
import { writeDequantized } from "./qdq.js";
import { TO_FLOAT, writeScales } from "./stored-weights.js";

/** A row of zeros is divided by this. */
const SMALLEST_ROW_SCALE = 1e-20;

/** The names of a quantized input's tensors. */
interface DynamicInput {
  codes: string;
  scale: string;
  zeroPoint: string;
  /** [..., 1], with a scale for each token. */
  rowScales?: string;
}

function writeInput(writer: GraphWriter, input: string, perToken: boolean): DynamicInput {
  const rowScales = perToken
    ? writer.op("Max", [
        writer.op("ReduceMax", [writer.op("Abs", [input]), writer.constant(int64Tensor([-1]))]),
        writer.scalar(SMALLEST_ROW_SCALE),
      ])
    : undefined;
  // Multiplying is faster than dividing.
  const normalized = rowScales ? writer.op("Mul", [input, writer.op("Reciprocal", [rowScales])]) : input;
  const [codes, scale, zeroPoint] = [0, 1, 2].map(() => writer.freshName());
  writer.add(createNode("DynamicQuantizeLinear", [normalized], [codes, scale, zeroPoint]));
  return { codes, scale, zeroPoint, rowScales };
}

function writeLayer(site: KernelSite, perToken: boolean): void {
  const {
    writer,
    node,
    constants: [constant],
  } = site;
  // Layers that read one tensor, as attention's three projections do, quantize it once.
  const { codes, scale, zeroPoint, rowScales } = writer.once(`dynamic ${perToken} ${node.inputs[0]}`, () =>
    writeInput(writer, node.inputs[0], perToken),
  );
  if (site.floatWeights) {
    const rounded = writer.op("DequantizeLinear", [codes, scale, zeroPoint]);
    node.inputs[0] = rowScales ? writer.op("Mul", [rounded, rowScales]) : rounded;
    writeDequantized(site);
    return;
  }
  const { dataType, stored, quantParams } = constant.weight;
  const shape = scaleDims(stored.dims, quantParams);
  const inputs = [codes, asInputByOutput(site, site.store(constant)), zeroPoint];
  if (quantParams.zeroPoints.some(Boolean))
    inputs.push(writer.constant(FORMATS[dataType].pack(quantParams.zeroPoints, shape)));
  const sums = writer.freshName();
  writer.add(createNode("MatMulInteger", inputs, [sums], {}, node.name));
  const scales = writer.op("Mul", [scale, writeScales(writer, quantParams, shape)]);
  const floats = writer.op("Cast", [sums], TO_FLOAT);
  writeWithBias(site, (output) =>
    rowScales
      ? writer.op("Mul", [writer.op("Mul", [floats, scales]), rowScales], {}, output)
      : writer.op("Mul", [floats, scales], {}, output),
  );
}

function dynamicKernel(name: KernelName, perToken: boolean): Kernel {
  return {
    name,
    takes: (node, scheme, network) => scheme.kernel === name && isMatrixLayer(node, scheme, network),
    refusal: ({ dataType, granularity }) =>
      isByteInteger(dataType) && granularity !== "Group"
        ? undefined
        : "takes Int8Spec or UInt8Spec weights with a scale for the Tensor or each Channel. For fewer bits, set weight_params.bits, or use kernel: blockwise",
    input: perToken ? "uint8 per token" : "dynamic uint8",
    addsPairs: true,
    write: (site) => writeLayer(site, perToken),
  };
}

export const dynamic = dynamicKernel("dynamic", false);
export const dynamicPerToken = dynamicKernel("dynamic_per_token", true);
