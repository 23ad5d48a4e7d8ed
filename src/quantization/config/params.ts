// The schema of one trial's parameters, under the names that users write in a search space or a recipe.
import * as z from "zod";
import { anyCaseEnum, knownKeys } from "../../util/validation.js";
import { CALIBRATORS, type CalibrationMethod } from "../calibration/calibrators.js";
import { type DataType, FORMATS } from "../formats/formats.js";

export const FINETUNE_METHODS = ["adaround", "adaquant", "gptq", "awq"] as const;

const TUNED_OPS = ["Conv", "ConvTranspose", "Gemm", "MatMul"] as const;

export const DEFAULT_DAMPING = 0.01;

const count = z.int().positive();

const sharedFinetuneOptions = {
  update_bias: z.boolean().default(true),
  target_op_type: z
    .array(anyCaseEnum(TUNED_OPS), 'expected a list of lists, such as [["Conv", "Gemm"]]')
    .min(1)
    .default([...TUNED_OPS]),
};

const gradientDescentOptions = {
  ...sharedFinetuneOptions,
  data_size: count.default(256),
  num_iterations: count.default(1000),
  /** Without a batch size, every step uses all the samples. */
  batch_size: count.optional(),
  early_stop: z.boolean().default(false),
};

export const finetuneSchemas = {
  adaround: knownKeys({
    ...gradientDescentOptions,
    learning_rate: z.number().positive().default(0.1),
    reg_param: z.number().min(0).default(0.01),
    beta_range: z
      .tuple([z.number().max(100), z.number().min(2)], "expected a list of pairs, such as [[20, 2]]")
      .refine(([first, last]) => first >= last, "beta falls, so the first end must be the larger")
      .default([20, 2]),
    warm_start: z.number().min(0).lt(1).default(0.2),
  }),
  adaquant: knownKeys({ ...gradientDescentOptions, learning_rate: z.number().positive().default(1e-5) }),
  gptq: knownKeys({
    ...sharedFinetuneOptions,
    data_size: count.default(128),
    /** Whether each layer is fitted to the model as quantized so far. If not, it uses the float model's Hessians. */
    sequential: z.boolean().default(true),
    rounds: z.int().min(0).optional(),
    damping: z.number().positive().default(DEFAULT_DAMPING),
  }),
  awq: knownKeys({
    ...sharedFinetuneOptions,
    data_size: count.default(128),
    scale_steps: z.int().min(0).max(100).default(10),
    clip_steps: z.int().min(0).max(100).default(10),
  }),
};

export type FinetuneMethod = (typeof FINETUNE_METHODS)[number];
export type FinetuneOptions<Method extends FinetuneMethod> = z.output<(typeof finetuneSchemas)[Method]>;
export type Finetune = {
  [Method in FinetuneMethod]: { method: Method; options: FinetuneOptions<Method> };
}[FinetuneMethod];

/** The methods that can fit each layer to the model as quantized so far. */
export type SequentialFinetune = Exclude<Finetune, { method: "awq" }>;

export type Spec = `${DataType}Spec` | "XInt8Spec";

const DATA_TYPES = Object.keys(FORMATS) as DataType[];
const SPECS: Spec[] = [...DATA_TYPES.map((type) => `${type}Spec` as const), "XInt8Spec"];

/** The allowed values of each parameter that is an enumeration. */
export const NAMED_VALUES = {
  activation: SPECS,
  weight: SPECS,
  data_type: DATA_TYPES,
  calibration_method: Object.keys(CALIBRATORS) as CalibrationMethod[],
  scale_type: ["Float32", "PowerOf2", "Float16"],
  kernel: ["qdq", "dynamic", "dynamic_per_token", "blockwise", "float"],
  quant_granularity: ["Tensor", "Channel", "Group"],
  cle_algo: ["cle", "output_error"],
  algorithms: FINETUNE_METHODS,
  placement: ["all", "fused", "inputs"],
} as const;

const percentile = z.number().gt(50).max(100);
const fraction = z.number().gt(0.5).max(1);

const sharedSideParams = {
  data_type: anyCaseEnum(NAMED_VALUES.data_type),
  symmetric: z.boolean(),
  scale_type: anyCaseEnum(NAMED_VALUES.scale_type),
  calibration_method: anyCaseEnum(NAMED_VALUES.calibration_method),
  percentile,
  PercentileCandidates: z.array(percentile, "expected a list of lists, such as [[99.9, 99.99]]").min(1),
  num_bins: z.int().min(16).max(65536),
  max_percentile: fraction,
  min_percentile: fraction,
  search_range: z
    .tuple([z.number().positive(), z.number().max(10)], "expected a list of pairs, such as [[0.7, 1.3]]")
    .refine(([first, last]) => first < last, "the first end must be the smaller"),
  search_step: z.number().min(0.001),
};

const activationParams = knownKeys({
  ...sharedSideParams,
  quant_granularity: anyCaseEnum(NAMED_VALUES.quant_granularity).refine(
    (granularity) => granularity === "Tensor",
    "activations take one scale per Tensor; to even out their channels, use smooth_alpha",
  ),
  reduce_range: z.boolean(),
  scale_type: anyCaseEnum(["Float32", "PowerOf2"]),
}).partial();

const weightParams = knownKeys({
  ...sharedSideParams,
  quant_granularity: anyCaseEnum(NAMED_VALUES.quant_granularity),
  group_size: z.int().min(2),
  bits: z.int().min(2).max(8),
  reduce_range: z.union([z.boolean(), anyCaseEnum(["pairs"])], "expected true, false or pairs"),
}).partial();

const sides = {
  kernel: anyCaseEnum(NAMED_VALUES.kernel),
  smooth_alpha: z.number().min(0).max(1).nullable(),
  activation: anyCaseEnum(SPECS).nullable(),
  activation_params: activationParams,
  weight: anyCaseEnum(SPECS).nullable(),
  weight_params: weightParams,
};

const layerParams = knownKeys(sides).partial();
const layerConfig = z.record(z.string(), layerParams).nullable();
const devices = { optim_device: z.string().optional(), infer_device: z.string().optional() };

export const paramsSchema = knownKeys({
  ...sides,
  cle_algo: anyCaseEnum(NAMED_VALUES.cle_algo).nullable(),
  cle_params: knownKeys({
    cle_steps: z.int().refine((steps) => steps === -1 || steps > 0, "expected a number of steps, or -1 to converge"),
  }).partial(),
  balance_channels: z.number().min(0).max(1).nullable(),
  /** A search replaces this by per-layer rules before it builds the model. */
  mixed_precision: z.boolean(),
  bias_correction: z.boolean(),
  calib_size: z.int().positive().nullable(),
  algorithms: anyCaseEnum(NAMED_VALUES.algorithms).nullable(),
  adaround_params: knownKeys({ ...finetuneSchemas.adaround.shape, ...devices }),
  adaquant_params: knownKeys({ ...finetuneSchemas.adaquant.shape, ...devices }),
  gptq_params: knownKeys({ ...finetuneSchemas.gptq.shape, ...devices }),
  awq_params: knownKeys({ ...finetuneSchemas.awq.shape, ...devices }),
  placement: anyCaseEnum(NAMED_VALUES.placement),
  quantize_outputs: z.boolean(),
  exclude: z.union([z.string(), z.array(z.string())], "expected a layer's name or a list of them").nullable(),
  specific_layer_config: layerConfig,
  layer_type_config: layerConfig,
  OptimizeModel: z.boolean(),
  FoldRelu: z.boolean(),
  AlignConcat: z.boolean(),
  AlignSlice: z.boolean(),
  AlignEltwiseQuantType: z.boolean(),
  contrib_ops: z.boolean(),
  compact: z.boolean(),
  dequantize_on_load: z.boolean(),
  use_external_data_format: z.boolean(),
}).partial();

export type Params = z.output<typeof paramsSchema>;
export type LayerParams = z.output<typeof layerParams>;
export type SideParams = z.output<typeof weightParams>;
export type KernelName = (typeof NAMED_VALUES.kernel)[number];
