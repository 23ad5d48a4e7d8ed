// Weights of 4 or 8 bits, with a scale for each block of inputs. The file holds a blocked DequantizeLinear and a MatMul,
// which ONNX Runtime fuses into MatMulNBits. That kernel quantizes the activations to int8 in the same blocks as it
// runs, and multiplies integers.

import { createNode, int, ints } from "../../onnx/graph.js";
import type { LinearLayer } from "../ops/linear-layer.js";
import { inputChannelCount } from "../ops/linear-layer.js";
import { operatorSpecOf } from "../ops/operators.js";
import type { Kernel, KernelSite, Plan } from "../planning/plan.js";
import { readsCodes } from "./fusion-barriers.js";
import { asInputByOutput, isMatrixLayer, writeWithBias } from "./matrix-layer.js";
import { writeDequantized } from "./qdq.js";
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
  if (site.floatWeights) {
    writeDequantized(site);
    return;
  }
  const { scales, zeroPoints } = writeQuantParams(writer, constant.weight);
  const parts = [site.store(constant), scales, ...(zeroPoints ? [zeroPoints] : [])];
  // The fusion refuses the model unless its constants are in the layer's own graph, so a body gets a Transpose to fold.
  const perm = ints(constant.layer?.outputAxis === 0 ? [1, 0] : [0, 1]);
  const inBody = plan.network !== plan.network.main;
  const weights = writer.op(
    "DequantizeLinear",
    parts.map((part) =>
      inBody ? writer.op("Transpose", [part], { perm }, writer.freshName()) : asInputByOutput(site, part),
    ),
    { axis: int(0), block_size: int(constant.weight.quantParams.groupSize as number) },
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
  takes(node, scheme, network) {
    if (scheme.kernel !== "blockwise" || !isMatrixLayer(node, scheme, network)) return false;
    const layer = network.layers.get(node) as LinearLayer;
    // ONNX Runtime does not fuse shared weights, and would dequantize them for each layer on every run.
    if (layer.shared) return false;
    // A layer with one input has no blocks, and ONNX Runtime refuses weights that are a single block.
    return inputChannelCount(layer) > (layer.outputChannels > 1 ? 1 : (scheme.weight?.groupSize ?? 1));
  },
  refusal: ({ dataType, groupSize = 0 }) =>
    /^U?Int[48]$/.test(dataType) && BLOCK_SIZES.includes(groupSize)
      ? undefined
      : `takes 4-bit or 8-bit integer weights with Group granularity, and a group_size of ${BLOCK_SIZES.slice(0, -1).join(", ")} or ${BLOCK_SIZES.at(-1)}`,
  input: "int8 per block",
  write: writeLayer,
};
