import * as z from "zod";
import { anyCaseEnum, knownKeys } from "../../common/schema.js";

export const FINETUNE_METHODS = ["adaround", "adaquant", "gptq"] as const;

const TUNED_OPS = ["Conv", "ConvTranspose", "Gemm", "MatMul"] as const;

export const DEFAULT_DAMPING = 0.01;

const count = z.int().positive();

const shared = {
  update_bias: z.boolean().default(true),
  target_op_type: z
    .array(anyCaseEnum(TUNED_OPS), 'expected a list of lists, such as [["Conv", "Gemm"]]')
    .min(1)
    .default([...TUNED_OPS]),
};

const descent = {
  ...shared,
  data_size: count.default(256),
  num_iterations: count.default(1000),
  /** Without it, every step sees all the samples. */
  batch_size: count.optional(),
  early_stop: z.boolean().default(false),
};

export const finetuneSchemas = {
  adaround: knownKeys({
    ...descent,
    learning_rate: z.number().positive().default(0.1),
    reg_param: z.number().min(0).default(0.01),
    beta_range: z
      .tuple([z.number().max(100), z.number().min(2)], "expected a list of pairs, such as [[20, 2]]")
      .refine(([first, last]) => first >= last, "beta falls, so the first end must be the larger")
      .default([20, 2]),
    warm_start: z.number().min(0).lt(1).default(0.2),
  }),
  adaquant: knownKeys({ ...descent, learning_rate: z.number().positive().default(1e-5) }),
  gptq: knownKeys({
    ...shared,
    data_size: count.default(128),
    rounds: z.int().min(0).default(4),
    damping: z.number().positive().default(DEFAULT_DAMPING),
  }),
};

export type FinetuneMethod = (typeof FINETUNE_METHODS)[number];
export type FinetuneOptions<Method extends FinetuneMethod> = z.output<(typeof finetuneSchemas)[Method]>;
export type Finetune = {
  [Method in FinetuneMethod]: { method: Method; options: FinetuneOptions<Method> };
}[FinetuneMethod];
