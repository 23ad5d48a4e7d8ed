// Tunes each layer on its own, from the float model's Hessians. No layer waits for another, so threads share them, and
// a trial takes from the cache every layer that it has in common with an earlier one.

import { derivationOf, fileRangeOf } from "../../../onnx/lazy-tensor.js";
import { bytesOf, type Tensor, type TensorData } from "../../../onnx/tensor.js";
import { hashBytes } from "../../../util/hash.js";
import type { Finetune } from "../../config/params.js";
import type { TensorScheme } from "../../config/scheme.js";
import { FORMATS } from "../../formats/formats.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import type { ConstantPlan } from "../../planning/constants.js";
import type { Plan } from "../../planning/plan.js";
import { clipLayer } from "./awq-clipping.js";
import { gptqLayer } from "./gptq-layer.js";
import { type HessianSource, withHessians } from "./hessians.js";
import type { LayerPlan, TunedLayer } from "./tuned-layer.js";

/** A float32 holds the codes of a format with up to this many bits exactly. */
const MOST_BITS = 24;

export function isTunable(
  { node, shared }: LinearLayer,
  { dataType }: TensorScheme,
  options: { target_op_type: readonly string[] },
): boolean {
  const { integer, bits } = FORMATS[dataType];
  return !shared && options.target_op_type.includes(node.op) && integer && bits <= MOST_BITS;
}

const hashOf = (data: TensorData | undefined): string | null => (data ? hashBytes(bytesOf({ data })) : null);
const rootHashes = new WeakMap<Tensor, string | null>();

/** Identifies a layer's weights among their rescaled versions, without reading those that are in a file. */
export function versionOf(weight: Tensor): unknown {
  const { root, steps } = derivationOf(weight);
  if (!rootHashes.has(root)) rootHashes.set(root, fileRangeOf(root) ? null : hashOf(root.data));
  return [rootHashes.get(root), steps];
}

/** Everything that a layer's result depends on, apart from its Hessian and the method's options. */
function keyOf(
  { layer, job, weight: { quantParams }, inputScale }: LayerPlan,
  divisors: Float32Array | undefined,
  method: string,
): unknown {
  const contents = [quantParams.scales, quantParams.zeroPoints, divisors].map(hashOf);
  // A narrowed scale must still leave room for an int32 bias.
  const biasUnit = method === "awq" ? (inputScale ?? null) : null;
  return [layer.node.name, job.scheme, job.pairedLayer !== undefined, versionOf(layer.weight), contents, biasUnit];
}

function withResults(plan: Plan, results: ReadonlyMap<ConstantPlan, TunedLayer | undefined>): Plan {
  const apply = (constant: ConstantPlan): ConstantPlan => {
    const { weight = constant.weight, shifts } = results.get(constant) ?? {};
    const bias = shifts ? constant.bias?.map((value, channel) => value - shifts[channel]) : constant.bias;
    return { ...constant, weight, bias };
  };
  return { ...plan, constants: new Map([...plan.constants].map(([node, list]) => [node, list.map(apply)])) };
}

/** Returns the plan with GPTQ's codes or AWQ's ranges, and with corrected biases. */
export async function tuneFromHessians(
  plan: Plan,
  finetune: Finetune & { method: "gptq" | "awq" },
  source: HessianSource,
): Promise<Plan> {
  const { cache, control } = source;
  const { method, options } = finetune;
  const constants = [...plan.constants.values()]
    .flat()
    .filter((each): each is LayerPlan => each.layer !== undefined && isTunable(each.layer, each.job.scheme, options))
    .filter(({ layer }) => !plan.uninformative.has(layer.node.inputs[0]));
  if (constants.length === 0) return plan;
  const divisorsOf = ({ layer }: LayerPlan): Float32Array | undefined =>
    plan.network.inputDivisors.get(layer.node.name);
  const clipSteps = method === "awq" ? options.clip_steps : null;
  return withHessians(source, options, async (hessians) => {
    await hessians.prepare();
    const parts = constants.map((constant) => [hessians.key, clipSteps, keyOf(constant, divisorsOf(constant), method)]);
    const results = await cache.share(method, parts, control, async (part) => {
      const index = parts.indexOf(part);
      control.progress(method, index, parts.length);
      const constant = constants[index];
      const factor = await hessians.factorOf(constant.layer.node.name);
      if (!factor) return undefined;
      const context = { engine: hessians.engine, control, divisors: divisorsOf(constant) };
      return clipSteps === null
        ? gptqLayer(constant, factor, context)
        : clipLayer(constant, factor, clipSteps, context);
    });
    return withResults(plan, new Map(constants.map((constant, index) => [constant, results[index]])));
  });
}
