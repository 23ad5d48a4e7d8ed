// Tunes each layer on its own, from the float model's Hessians. No layer waits for another, so threads share them, and
// a trial takes from the cache every layer that it has in common with an earlier one.

import { derivationOf, fileRangeOf } from "../../../onnx/lazy-tensor.js";
import type { Tensor } from "../../../onnx/tensor.js";
import { bytesOf, type TensorData } from "../../../onnx/tensor.js";
import type { Control } from "../../../util/control.js";
import { hashBytes } from "../../../util/hash.js";
import type { FinetuneOptions } from "../../config/params.js";
import { FORMATS } from "../../formats/formats.js";
import type { ByteType } from "../../formats/integer.js";
import { fromLowBytes } from "../../formats/integer.js";
import type { TensorEngine } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import type { ConstantPlan } from "../../planning/constants.js";
import type { Plan } from "../../planning/plan.js";
import { guardsPairs, type QuantizedWeight } from "../../planning/weights.js";
import { canOverflow } from "../../targets/overflow.js";
import type { InputFactor } from "./factor.js";
import type { HessianSource } from "./hessians.js";
import { withHessians } from "./hessians.js";
import { roundLayer } from "./round-layer.js";

type LayerPlan = ConstantPlan & { layer: LinearLayer };

interface TunedLayer {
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

function tunable({ constants }: Plan, ops: readonly string[]): LayerPlan[] {
  return [...constants.values()].flat().filter((constant): constant is LayerPlan => {
    const { integer, bits } = FORMATS[constant.weight.dataType];
    return constant.layer !== undefined && ops.includes(constant.layer.node.op) && integer && bits <= MOST_BITS;
  });
}

async function tuneLayer(
  { layer, job, weight }: LayerPlan,
  factor: InputFactor,
  { divisors, ...context }: { divisors?: Float32Array; engine: TensorEngine; control: Control },
): Promise<TunedLayer> {
  const { quantParams, dataType } = weight;
  const rounding = { layer, quantParams, guardsPairs: guardsPairs(job), divisors };
  const { codes, shifts, sqnr } = await roundLayer(rounding, factor, context);
  const stored =
    codes instanceof Int8Array
      ? fromLowBytes(FORMATS[dataType].name as ByteType, new Uint8Array(codes.buffer), layer.weight.dims)
      : FORMATS[dataType].pack(codes, layer.weight.dims);
  const overflows = job.pairedLayer !== undefined && job.scheme.reduceRange === false && canOverflow(codes, layer);
  return { weight: { ...weight, stored, overflows, sqnr }, shifts };
}

/** Returns the plan with GPTQ's codes and corrected biases. */
export async function tuneFromHessians(
  plan: Plan,
  options: FinetuneOptions<"gptq">,
  source: HessianSource,
): Promise<Plan> {
  const { network } = plan;
  const { cache, control } = source;
  const constants = tunable(plan, options.target_op_type);
  if (constants.length === 0) return plan;
  return withHessians(source, options, async (hessians) => {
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
    const results = await cache.share("gptq", parts, control, async (part): Promise<TunedLayer | undefined> => {
      const index = parts.indexOf(part);
      control.progress("gptq", index, parts.length);
      const { name } = constants[index].layer.node;
      const factor = await hessians.factorOf(name);
      const context = { engine: hessians.engine, control, divisors: network.inputDivisors.get(name) };
      return factor && tuneLayer(constants[index], factor, context);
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
  });
}
