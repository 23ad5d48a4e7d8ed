// Tunes each layer on its own, from the float model's Hessians. No layer waits for another, so threads share them, and
// a trial takes from the cache every layer that it has in common with an earlier one.

import { derivationOf, fileRangeOf } from "../../../onnx/lazy-tensor.js";
import type { Tensor } from "../../../onnx/tensor.js";
import { bytesOf, type TensorData } from "../../../onnx/tensor.js";
import { hashBytes } from "../../../util/hash.js";
import type { FinetuneOptions } from "../../config/params.js";
import { FORMATS } from "../../formats/formats.js";
import { TensorEngine } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import type { ConstantPlan } from "../../planning/constants.js";
import type { Plan } from "../../planning/plan.js";
import { type QuantizedWeight, storeWeight } from "../../planning/weights.js";
import { PAIR_LIMIT } from "../../targets/overflow.js";
import { type HessianSource, Hessians } from "./hessians.js";
import { roundLayer } from "./round-layer.js";

export interface TunedLayer {
  weight: QuantizedWeight;
  /** [output channels]: how much the rounding moves each mean output, for the bias to take back. */
  shifts: Float32Array;
}

const hashOf = (data: TensorData | undefined): string | null => (data ? hashBytes(bytesOf({ data })) : null);
const rootHashes = new WeakMap<Tensor, string | null>();

/** Identifies a layer's weights among their rescaled versions, without reading those that are in a file. */
function versionOf(weight: Tensor): unknown {
  const { root, steps } = derivationOf(weight);
  if (!rootHashes.has(root)) rootHashes.set(root, fileRangeOf(root) ? null : hashOf(root.data));
  return [rootHashes.get(root), steps];
}

/** A float32 holds the codes of a format with up to this many bits exactly. */
const MOST_BITS = 24;

function tunable({ constants }: Plan, ops: readonly string[]): (ConstantPlan & { layer: LinearLayer })[] {
  return [...constants.values()].flat().filter((constant): constant is ConstantPlan & { layer: LinearLayer } => {
    const { integer, bits } = FORMATS[constant.weight.dataType];
    return constant.layer !== undefined && ops.includes(constant.layer.node.op) && integer && bits <= MOST_BITS;
  });
}

/** Returns the plan with GPTQ's codes and corrected biases. */
export async function tuneFromHessians(
  plan: Plan,
  options: FinetuneOptions<"gptq">,
  source: HessianSource,
): Promise<Plan> {
  const { network } = plan;
  const { cache, control, runtime } = source;
  const constants = tunable(plan, options.target_op_type);
  if (constants.length === 0) return plan;
  const hessians = new Hessians(source, options);
  await hessians.prepare();
  const parts = constants.map(({ layer, job, weight: { quantParams } }) => {
    const { name } = layer.node;
    const contents = [quantParams.scales, quantParams.zeroPoints, network.inputDivisors.get(name)];
    return [
      hessians.key,
      name,
      job.scheme,
      job.pairedLayer !== undefined,
      versionOf(layer.weight),
      contents.map(hashOf),
    ];
  });
  const engine = new TensorEngine(runtime);
  try {
    const results = await cache.share("gptq", parts, control, async (part): Promise<TunedLayer | undefined> => {
      const index = parts.indexOf(part);
      control.progress("gptq", index, parts.length);
      const { layer, job, weight } = constants[index];
      const { quantParams } = weight;
      const factor = await hessians.factorOf(layer.node.name, engine);
      if (!factor) return undefined;
      const guardsPairs =
        job.scheme.reduceRange === "pairs" && job.pairedLayer !== undefined && quantParams.max > PAIR_LIMIT / 2;
      const rounding = { layer, quantParams, guardsPairs, divisors: network.inputDivisors.get(layer.node.name) };
      const { codes, shifts } = await roundLayer(rounding, factor, { engine, control });
      return { weight: storeWeight(job, quantParams, codes), shifts };
    });
    const replaced = new Map<ConstantPlan, ConstantPlan>(
      constants.map((constant, index) => {
        const tuned = results[index];
        const bias = tuned && constant.bias?.map((value, channel) => value - tuned.shifts[channel]);
        return [constant, tuned ? { ...constant, weight: tuned.weight, bias } : constant];
      }),
    );
    const replace = (list: ConstantPlan[]): ConstantPlan[] => list.map((each) => replaced.get(each) ?? each);
    return { ...plan, constants: new Map([...plan.constants].map(([node, list]) => [node, replace(list)])) };
  } finally {
    await engine.release();
  }
}
