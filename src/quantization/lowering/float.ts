// Weights that are stored as codes and turned back into float32 once, as the model loads. The file is small, and the
// model runs exactly as fast as the float one. ONNX Runtime never folds a DequantizeLinear, so this uses Cast and Mul.

import { int } from "../../onnx/graph.js";
import { int64Tensor } from "../../onnx/tensor.js";
import { FORMATS } from "../formats/formats.js";
import { scaleDims } from "../formats/quant-params.js";
import type { ConstantPlan } from "../planning/constants.js";
import type { Kernel, KernelSite } from "../planning/plan.js";
import { writeDequantized } from "./qdq.js";
import { TO_FLOAT, writeQuantParams } from "./stored-weights.js";

/** Returns the name of the dequantized tensor. */
function writeOnLoad({ writer, store }: KernelSite, constant: ConstantPlan): string {
  const { stored, quantParams } = constant.weight;
  const [{ dims }, { axis, groupSize }] = [stored, quantParams];
  const shape = scaleDims(dims, quantParams);
  const reshape = (tensor: string, to: readonly number[]): string =>
    writer.op("Reshape", [tensor, writer.constant(int64Tensor([...to]))]);
  // Whole groups get an axis of their own, along which their parameters broadcast without being copied.
  const grouped =
    axis !== undefined && groupSize !== undefined && dims[axis] % groupSize === 0
      ? { codes: shape.toSpliced(axis + 1, 0, groupSize), parameters: shape.toSpliced(axis + 1, 0, 1) }
      : undefined;
  const broadcast = (parameters: string): string => {
    if (axis === undefined) return parameters;
    if (grouped) return reshape(parameters, grouped.parameters);
    if (groupSize === undefined)
      return reshape(
        parameters,
        dims.map((size, at) => (at === axis ? size : 1)),
      );
    const [zero, length, one, size] = [0, dims[axis], 1, groupSize].map((value) =>
      writer.constant(int64Tensor([value], [])),
    );
    const groups = writer.op("Div", [writer.op("Range", [zero, length, one]), size]);
    return writer.op("Gather", [parameters, groups], { axis: int(axis) });
  };
  let values = writer.op("Cast", [store(constant)], TO_FLOAT);
  if (grouped) values = reshape(values, grouped.codes);
  const { scales, zeroPoints } = writeQuantParams(writer, constant.weight);
  if (zeroPoints) values = writer.op("Sub", [values, broadcast(writer.op("Cast", [zeroPoints], TO_FLOAT))]);
  values = writer.op("Mul", [values, broadcast(scales)]);
  return grouped ? reshape(values, dims) : values;
}

export const floatKernel: Kernel = {
  name: "float",
  // It also takes what the other kernels leave, such as a Conv beside dynamic MatMuls, unless that is to be static.
  takes: (_node, { kernel, activation }) => kernel !== "qdq" && activation === undefined,
  write: (site) =>
    writeDequantized(site, (constant) => {
      const { integer, simulated } = FORMATS[constant.weight.dataType];
      return integer && !simulated ? site.writer.once(constant.weight, () => writeOnLoad(site, constant)) : undefined;
    }),
};
