import { parseParams } from "../quantization/config/scheme.js";
import { FORMATS } from "../quantization/formats/formats.js";
import type { ConstantPlan } from "../quantization/planning/constants.js";
import type { TrialContext } from "../trial/trial-context.js";
import type { Control } from "../util/control.js";
import type { JsonObject } from "../util/json.js";
import { storedBytes } from "./layer-options.js";
import { roundedToNearest } from "./variants.js";

export interface WeightCost {
  /** The stored size of the weights, including scales and zero points. */
  bytes: number;
  /** The SQNR of the quantized weights in dB, or null if they stay float. */
  sqnr: number | null;
}

/** The approximate overhead of a node and of a small tensor in an ONNX file. */
const NODE_BYTES = 40;
const TENSOR_BYTES = 15;

function bytesOf({ weight: { dataType, stored, quantParams, bits: narrow } }: ConstantPlan): number {
  const { calibrated, bits } = FORMATS[dataType];
  const { scales, zeroPoints } = quantParams;
  const zeroPointBytes = zeroPoints.some(Boolean) ? (zeroPoints.length * bits) / 8 + TENSOR_BYTES : 0;
  if (narrow)
    return (
      storedBytes({ spec: "Int8Spec", bits: narrow }, scales.length, stored.data.length / scales.length) + NODE_BYTES
    );
  return stored.data.byteLength + NODE_BYTES + (calibrated ? 4 * scales.length + TENSOR_BYTES + zeroPointBytes : 0);
}

/** A worker task that finds the size and rounding error of the named layers' weights under these parameters. */
export async function weightCosts(
  context: TrialContext,
  { params, layers }: { params: JsonObject; layers: string[] },
  control: Control,
): Promise<WeightCost[]> {
  const { network, constants } = await context.quantizer.plan(parseParams(roundedToNearest(params)), control);
  const nodes = new Map(network.graph.nodes.map((node) => [node.name, node]));
  return layers.map((name) => {
    const node = nodes.get(name);
    const [constant] = (node && constants.get(node)) ?? [];
    if (constant) return { bytes: bytesOf(constant), sqnr: constant.weight.sqnr };
    const floats = (node?.inputs.slice(0, 2) ?? []).filter((input) => network.isFloat(input));
    const bytes = floats.reduce((sum, input) => sum + (network.graph.initializers.get(input)?.data.byteLength ?? 0), 0);
    return { bytes, sqnr: null };
  });
}
