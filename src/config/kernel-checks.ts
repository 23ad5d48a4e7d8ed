// Finds the parameters that a kernel cannot run with, and those that it has no use for. Neither needs the model.

import { overlay } from "../quantization/config/layer-rules.js";
import type { KernelName, LayerParams, Params } from "../quantization/config/params.js";
import { layerScheme } from "../quantization/config/scheme.js";
import { DEFAULT_BACKEND } from "../quantization/lowering/lower.js";
import type { Json } from "../util/json.js";
import type { Problem } from "../util/validation.js";

/** Looks up the values that a parameter can take. Returns undefined if the space lacks the parameter. */
export type Choices = (...path: string[]) => Json[] | undefined;

function refusalOf(params: LayerParams): string | undefined {
  if ((params.kernel ?? "qdq") === "qdq") return undefined;
  const { kernel, weight } = layerScheme(params);
  const refusal = weight && DEFAULT_BACKEND.kernels.find(({ name }) => name === kernel)?.refusal?.(weight);
  return refusal && `the ${kernel} kernel ${refusal}.`;
}

const setsWeights = ({ kernel, weight, weight_params }: LayerParams): boolean =>
  Boolean(kernel || weight || weight_params);

/** Says why a kernel cannot run with these parameters. What a rule of higher priority may mend is left to planning. */
export function kernelFault(params: Params): Problem | undefined {
  const [byType, byName] = [params.layer_type_config, params.specific_layer_config].map((rules) =>
    Object.entries(rules ?? {}).filter(([, rule]) => setsWeights(rule)),
  );
  const faultOf = (path: string[], own: LayerParams, merged: LayerParams): Problem[] => {
    const ignored =
      own.kernel === "float" && own.activation && "the float kernel leaves activations as they are. Remove activation.";
    const message = ignored || refusalOf(merged);
    return message ? [{ path, message }] : [];
  };
  // Rules inherit the global activation, and a rule by type may give every matrix other weights.
  const own = byType.length + byName.length === 0 ? params : {};
  const faults = byType.length === 0 ? faultOf(["kernel"], own, params) : [];
  if (byType.length > 0 && byName.length > 0) return undefined;
  const key = byType.length > 0 ? "layer_type_config" : "specific_layer_config";
  for (const [pattern, rule] of [...byType, ...byName]) {
    if (rule.kernel) faults.push(...faultOf([key, pattern], rule, overlay(params, rule)));
  }
  return faults[0];
}

export function kernelsOf(choices: Choices): KernelName[] {
  return (choices("kernel") ?? ["qdq"]) as KernelName[];
}

/** These say where static quantizers go. */
const STATIC_KEYS = ["placement", "quantize_outputs", "FoldRelu", "AlignConcat", "AlignSlice", "AlignEltwiseQuantType"];

/** Says why none of the kernels has a use for a parameter, in a space without per-layer rules. */
export function whyNoKernelUses([group, name]: readonly string[], choices: Choices): string | undefined {
  const kernels = kernelsOf(choices);
  if (group === "contrib_ops") {
    const types = [...(choices("weight") ?? []), ...(choices("weight_params", "data_type") ?? [])];
    if (!types.some((type) => /Int4/.test(String(type)))) return "weight is never Int4Spec or UInt4Spec";
    return kernels.every((kernel) => kernel === "qdq") ? "kernel is always qdq" : undefined;
  }
  if (kernels.includes("qdq")) return undefined;
  if (group === "dequantize_on_load") return "kernel is never qdq";
  if (choices("activation")?.some(Boolean)) return undefined;
  if (STATIC_KEYS.includes(group)) return "kernel is never qdq";
  const onlyPairs = name === "reduce_range" && choices(group, name)?.every((value) => value !== true);
  const adds = kernels.some((kernel) => DEFAULT_BACKEND.kernels.find((each) => each.name === kernel)?.addsPairs);
  return group === "weight_params" && onlyPairs && !adds ? `the ${kernels[0]} kernel cannot overflow` : undefined;
}
