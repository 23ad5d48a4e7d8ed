// Dynamic quantization: a layer finds its input's range on every run, so it needs no calibration. ONNX Runtime fuses
// MatMulInteger and the scaling after it into one integer kernel.
//
// With a scale for each token (ZeroQuant; Yao et al. 2022), each row of the input [..., depth] has its own scale s and
// zero point z, so a token with outliers costs no other its precision. The integer kernel takes only one zero point,
// and theirs are therefore applied to the result: s · (codes − z) · W = s · codes · W − s · z · columnSums(W).

import { createNode, int } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { ELEMENT_TYPES, int64Tensor } from "../../onnx/tensor.js";
import type { KernelName } from "../config/params.js";
import { isByteInteger } from "../formats/formats.js";
import { inputChannelCount, type LinearLayer } from "../ops/linear-layer.js";
import type { Kernel, KernelSite } from "../planning/plan.js";
import { asInputByOutput, isMatrixLayer, writeWithBias } from "./matrix-layer.js";
import { writeDequantized } from "./qdq.js";
import { TO_FLOAT, writeQuantParams } from "./stored-weights.js";

/** A row of zeros gets a range this wide, so that nothing is divided by zero. */
const SMALLEST_RANGE = 1e-20;

/** The names of a quantized input's tensors. With a scale for each token, `scale` and `zeroPoint` are [..., 1]. */
interface DynamicInput {
  codes: string;
  scale: string;
  zeroPoint: string;
  /** [..., 1]: the value that each token's code 0 stands for. */
  offset?: string;
}

function writeTensorInput(writer: GraphWriter, input: string): DynamicInput {
  const [codes, scale, zeroPoint] = [0, 1, 2].map(() => writer.freshName());
  writer.add(createNode("DynamicQuantizeLinear", [input], [codes, scale, zeroPoint]));
  return { codes, scale, zeroPoint };
}

/** The input is only read, and never copied as floats: a Reshape shares its memory. */
function writeTokenInput({ plan, writer, source, node, constants }: KernelSite): DynamicInput {
  const [input, depth] = [node.inputs[0], inputChannelCount(constants[0].layer as LinearLayer)];
  const list = (...values: number[]): string => writer.constant(int64Tensor(values));
  // ONNX Runtime ignores a negative axis when it reduces an empty tensor.
  const lastAxis = list((plan.network.tensors.get(source.inputs[0])?.rank ?? 0) - 1);
  const low = writer.op("Min", [writer.op("ReduceMin", [input, lastAxis]), writer.scalar(0)]);
  const high = writer.op("Max", [writer.op("ReduceMax", [input, lastAxis]), writer.scalar(SMALLEST_RANGE)]);
  const scale = writer.op("Mul", [writer.op("Sub", [high, low]), writer.scalar(1 / 255)]);
  const steps = writer.op("Round", [writer.op("Div", [low, scale])]);
  const zeroPoint = writer.op("Cast", [writer.op("Neg", [steps])], { to: int(ELEMENT_TYPES.uint8.code) });
  // A blocked QuantizeLinear would need no Reshapes, but ONNX Runtime refuses one for a single token.
  const rows = writer.op("Reshape", [input, list(-1, depth)]);
  const vectors = [scale, zeroPoint].map((column) => writer.op("Reshape", [column, list(-1)]));
  const rounded = writer.op("QuantizeLinear", [rows, ...vectors], { axis: int(0) });
  const codes = writer.op("Reshape", [rounded, writer.op("Shape", [input])], { allowzero: int(1) });
  return { codes, scale, zeroPoint, offset: writer.op("Mul", [steps, scale]) };
}

function writeLayer(site: KernelSite, perToken: boolean): void {
  const { writer, node } = site;
  const [constant] = site.constants;
  const depth = inputChannelCount(constant.layer as LinearLayer);
  // Layers that read one tensor, as attention's three projections do, quantize it once.
  const { codes, scale, zeroPoint, offset } = writer.once(`dynamic ${perToken} ${node.inputs[0]}`, () =>
    perToken ? writeTokenInput(site) : writeTensorInput(writer, node.inputs[0]),
  );
  if (site.floatWeights) {
    node.inputs[0] = offset
      ? writer.op("Add", [writer.op("Mul", [writer.op("Cast", [codes], TO_FLOAT), scale]), offset])
      : writer.op("DequantizeLinear", [codes, scale, zeroPoint]);
    writeDequantized(site);
    return;
  }
  const weights = asInputByOutput(site, site.store(constant));
  const { scales: weightScales, zeroPoints: weightZeroPoints } = writeQuantParams(writer, constant.weight);
  const writeSums = (input: string, inputZeroPoint = "", name = ""): string => {
    const points = weightZeroPoints ? [inputZeroPoint, weightZeroPoints] : inputZeroPoint ? [inputZeroPoint] : [];
    const sums = writer.freshName();
    writer.add(createNode("MatMulInteger", [input, weights, ...points], [sums], {}, name));
    return writer.op("Cast", [sums], TO_FLOAT);
  };
  const scales = writer.op("Mul", [scale, weightScales]);
  writeWithBias(site, (output) => {
    if (!offset) return writer.op("Mul", [writeSums(codes, zeroPoint, node.name), scales], {}, output);
    // The column sums depend on constants alone, so the runtime computes them as it loads the model.
    const one = writer.constant({ type: "uint8", dims: [], data: Uint8Array.of(1) });
    const ones = writer.op("Expand", [one, writer.constant(int64Tensor([depth]))]);
    const columnSums = writer.op("Mul", [writeSums(ones), weightScales]);
    const product = writer.op("Mul", [writeSums(codes, "", node.name), scales]);
    return writer.op("Add", [product, writer.op("Mul", [offset, columnSums])], {}, output);
  });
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
