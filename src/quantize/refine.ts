import type { Control } from "../common/control.js";
import { InputError } from "../common/errors.js";
import type { Dataset } from "../data/dataset.js";
import type { ConstantPlan } from "./constants.js";
import { emitSimulation } from "./emit/emit.js";
import { FORMATS } from "./formats/formats.js";
import type { Plan } from "./plan.js";
import { finetuneOf } from "./scheme/scheme.js";
import { guardedPairs, storeWeight } from "./weights.js";

interface Resources {
  data(limit?: number): Dataset;
  seed: number;
  runtime: string;
  scratch: string;
  control: Control;
}

/** The plan with finetuned weights and corrected biases, where its parameters ask for them. */
export async function refinePlan(plan: Plan, resources: Resources): Promise<Plan> {
  const finetune = finetuneOf(plan.params);
  const correctBias = plan.params.bias_correction === true;
  if (!finetune && !correctBias) return plan;
  const constants = [...plan.constants.values()].flat();
  const layers = constants.flatMap(({ layer, job, weight }) => {
    if (!layer) return [];
    const grid = FORMATS[weight.dataType].integer ? weight.grid : undefined;
    return [{ name: layer.node.name, grid, partners: guardedPairs(job), fixedScales: job.scheme.powerOfTwo }];
  });
  if (layers.length === 0 && !finetune) return plan;
  if (finetune && !layers.some(({ grid }) => grid)) {
    const integerTables = constants.some(({ weight }) => FORMATS[weight.dataType].integer);
    if (!integerTables && plan.network.layers.size > 0) {
      throw new InputError(`algorithms: ${finetune.method} tunes integer weights, and this scheme has none. Use null.`);
    }
    const warning = `algorithms: ${finetune.method} has no effect, as no Conv, Gemm or MatMul has integer weights to tune.`;
    return { ...plan, warnings: [...plan.warnings, warning] };
  }
  const { tuneLayers } = await import("./finetune/tune.js");
  const [float, simulated] = [plan.network.model, emitSimulation(plan)];
  const tuned = await tuneLayers({ ...resources, float, simulated, layers, finetune, correctBias });
  const adopt = (constant: ConstantPlan): ConstantPlan => {
    const result = constant.layer && tuned.get(constant.layer.node.name);
    if (!result) return constant;
    const grid = { ...constant.weight.grid, ...(result.scales && { scales: result.scales }) };
    const weight = result.codes ? storeWeight(constant.job, grid, result.codes) : constant.weight;
    return { ...constant, weight, bias: result.bias ?? constant.bias };
  };
  return { ...plan, constants: new Map([...plan.constants].map(([node, list]) => [node, list.map(adopt)])) };
}
