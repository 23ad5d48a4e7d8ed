// Weights that are stored as codes and turned back into float32 once, as the model loads. The file is small, and the
// model runs exactly as fast as the float one. ONNX Runtime never folds a DequantizeLinear, so this uses Cast and Mul.

import { int } from "../../onnx/graph.js";
import { int64Tensor } from "../../onnx/tensor.js";
import { FORMATS } from "../formats/formats.js";
import { scaleDims } from "../formats/quant-params.js";
import type { ConstantPlan } from "../planning/constants.js";
import type { Kernel, KernelSite } from "../planning/plan.js";
import { writeDequantized } from "./qdq.js";
import { TO_FLOAT, writeScales } from "./stored-weights.js";

/** Returns the name of the dequantized tensor. */
function writeOnLoad({ writer, store }: KernelSite, constant: ConstantPlan): string {
  const {
    dataType,
    stored: { dims },
    quantParams,
  } = constant.weight;
  const { axis, groupSize, zeroPoints } = quantParams;
  const shape = scaleDims(dims, quantParams);
  const broadcast = (parameters: string): string => {
    if (axis === undefined) return parameters;
    if (groupSize === undefined) {
      return writer.op("Reshape", [
        parameters,
        writer.constant(int64Tensor(dims.map((size, at) => (at === axis ? size : 1)))),
      ]);
    }
    const [zero, length, one, size] = [0, dims[axis], 1, groupSize].map((value) =>
      writer.constant(int64Tensor([value], [])),
    );
    const groups = writer.op("Div", [writer.op("Range", [zero, length, one]), size]);
    return writer.op("Gather", [parameters, groups], { axis: int(axis) });
  };
  let values = writer.op("Cast", [store(constant)], TO_FLOAT);
  if (zeroPoints.some(Boolean)) {
    const points = writer.op("Cast", [writer.constant(FORMATS[dataType].pack(zeroPoints, shape))], TO_FLOAT);
    values = writer.op("Sub", [values, broadcast(points)]);
  }
  return writer.op("Mul", [values, broadcast(writeScales(writer, quantParams, shape))]);
}

export const floatKernel: Kernel = {
  name: "float",
  // It also takes what the other kernels leave, such as a Conv beside dynamic MatMuls, unless that is to be static.
  takes: (_node, { kernel, activation }) => kernel !== "qdq" && activation === undefined,
  write: (site) =>
    writeDequantized(site, (constant) => {
      const { integer, simulated } = FORMATS[constant.weight.dataType];
      return integer && !simulated ? writeOnLoad(site, constant) : undefined;
    }),
};
