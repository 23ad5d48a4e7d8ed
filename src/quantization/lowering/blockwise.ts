// Weights of 4 or 8 bits, with a scale for each block of inputs. The file holds a blocked DequantizeLinear and a MatMul,
// which ONNX Runtime fuses into MatMulNBits. That kernel quantizes the activations to int8 in the same blocks as it
// runs, and multiplies integers.

import { createNode, int } from "../../onnx/graph.js";
import { operatorSpecOf } from "../ops/operators.js";
import type { Kernel, KernelSite, Plan } from "../planning/plan.js";
import { floatKernel } from "./float.js";
import { readsCodes } from "./fusion-barriers.js";
import { asInputByOutput, isMatrixLayer, writeWithBias } from "./matrix-layer.js";
import { writeQuantParams } from "./stored-weights.js";

/** The block sizes that MatMulNBits has kernels for. */
const BLOCK_SIZES = [16, 32, 64, 128, 256];

/** Whether the tensor is the rows of a table, perhaps reshaped. They may come straight from a DequantizeLinear. */
function isLookedUp(plan: Plan, tensor: string): boolean {
  const producer = plan.network.graphIndex.producer(tensor);
  if (!producer) return false;
  if (plan.kernels.get(producer)?.name === "embedding") return true;
  return operatorSpecOf(producer)?.kind === "move" && isLookedUp(plan, producer.inputs[0]);
}

function writeLayer(site: KernelSite): void {
  const { plan, writer, source, node } = site;
  const [constant] = site.constants;
  const { groupSize, scales: values } = constant.weight.quantParams;
  if (site.floatWeights || groupSize === undefined || values.length === 1) {
    // A layer with a single input has no blocks, and ONNX Runtime refuses one that is a single block.
    floatKernel.write(site);
    return;
  }
  const { scales, zeroPoints } = writeQuantParams(writer, constant.weight);
  const parts = [site.store(constant), scales, ...(zeroPoints ? [zeroPoints] : [])];
  const weights = writer.op(
    "DequantizeLinear",
    parts.map((part) => asInputByOutput(site, part)),
    { axis: int(0), block_size: int(groupSize) },
  );
  const dequantized = readsCodes(plan, source) || isLookedUp(plan, source.inputs[0]);
  const input = dequantized ? writer.fusionBarrier(node.inputs[0]) : node.inputs[0];
  writeWithBias(site, (output = writer.freshName()) => {
    writer.add(createNode("MatMul", [input, weights], [output], {}, node.name));
    return output;
  });
}

export const blockwise: Kernel = {
  name: "blockwise",
  takes: (node, scheme, network) => scheme.kernel === "blockwise" && isMatrixLayer(node, scheme, network),
  refusal: ({ dataType, groupSize = 0 }) =>
    /^U?Int[48]$/.test(dataType) && BLOCK_SIZES.includes(groupSize)
      ? undefined
      : `takes 4-bit or 8-bit integer weights with Group granularity, and a group_size of ${BLOCK_SIZES.join(", ")}`,
  input: "int8 per block",
  write: writeLayer,
};
