// Weights of 4 or 8 bits, with a scale for each block of inputs. The file holds a blocked DequantizeLinear and a MatMul,
// which ONNX Runtime fuses into MatMulNBits. That kernel quantizes the activations to int8 in the same blocks as it
// runs, and multiplies integers.

import { createNode, int } from "../../onnx/graph.js";
import { FORMATS } from "../formats/formats.js";
import { scaleDims } from "../formats/quant-params.js";
import type { Kernel, KernelSite } from "../planning/plan.js";
import { readsCodes } from "./fusion-barriers.js";
import { asInputByOutput, isMatrixLayer, writeWithBias } from "./matrix-layer.js";
import { writeDequantized } from "./qdq.js";
import { writeScales } from "./stored-weights.js";

/** The block sizes that MatMulNBits has kernels for. */
const BLOCK_SIZES = [16, 32, 64, 128, 256];

function writeLayer(site: KernelSite): void {
  const {
    writer,
    node,
    constants: [constant],
  } = site;
  const { dataType, stored, quantParams } = constant.weight;
  // With a single input there are no blocks.
  if (site.floatWeights || quantParams.groupSize === undefined) {
    writeDequantized(site);
    return;
  }
  const shape = scaleDims(stored.dims, quantParams);
  const parts = [site.store(constant), writeScales(writer, quantParams, shape)];
  if (quantParams.zeroPoints.some(Boolean))
    parts.push(writer.constant(FORMATS[dataType].pack(quantParams.zeroPoints, shape)));
  const weights = writer.op(
    "DequantizeLinear",
    parts.map((part) => asInputByOutput(site, part)),
    { axis: int(0), block_size: int(quantParams.groupSize) },
  );
  const input = readsCodes(site.plan, site.source) ? writer.fusionBarrier(node.inputs[0]) : node.inputs[0];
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
