// Generates study.schema.json, which editors use to complete and check study files, from the zod schemas.

import * as z from "zod";
import { paramsSchema } from "../quantization/config/params.js";
import { AUTO } from "./auto-space.js";
import { studySchema } from "./keys.js";
import { presetNames } from "./search-space.js";

/** A JSON Schema. Only the keywords that this file reads are typed; the others pass through unchanged. */
interface Schema {
  type?: string | string[];
  description?: string;
  properties?: Record<string, Schema>;
  additionalProperties?: Schema | boolean;
  anyOf?: Schema[];
  [keyword: string]: unknown;
}

const NULL: Schema = { type: "null" };
const reference = (name: string): Schema => ({ $ref: `#/definitions/${name}` });
const ONLY_IF = reference("only_if");

const DEFINITIONS: Record<string, Schema> = {
  only_if: {
    description: "When this applies: a parameter's name (if it isn't null), or {name: value or list, …}.",
    type: ["string", "object"],
  },
  joint: { description: "Picks several parameters together: a list of rows.", type: "array", items: { type: "array" } },
  categorical: {
    type: "object",
    properties: { type: { const: "categorical" }, choices: { type: "array", minItems: 1 }, only_if: ONLY_IF },
    required: ["type", "choices"],
    additionalProperties: false,
  },
  range: {
    type: "object",
    properties: {
      type: { enum: ["int", "float"] },
      low: { type: "number" },
      high: { type: "number" },
      step: { type: ["number", "null"] },
      log: { description: "Sample evenly over the orders of magnitude.", type: ["boolean", "null"] },
      only_if: ONLY_IF,
    },
    required: ["type", "low", "high"],
    additionalProperties: false,
  },
};

/** Rewrites an enum so that editors suggest the proper spelling but accept any letter case, as our parser does. */
function allowAnyCase(schema: Schema): void {
  const names = schema.enum;
  if (!Array.isArray(names)) return;
  const either = (letter: string): string => `[${letter.toUpperCase()}${letter.toLowerCase()}]`;
  const pattern = `^(${names.map((name) => String(name).replace(/[a-z]/gi, either)).join("|")})$`;
  delete schema.enum;
  schema.anyOf = [{ enum: names }, { pattern }];
}

function convert(schema: z.ZodType): Schema {
  const { $schema: _draft, ...converted } = z.toJSONSchema(schema, {
    target: "draft-7",
    io: "input",
    unrepresentable: "any",
    override: ({ jsonSchema }) => allowAnyCase(jsonSchema as Schema),
  });
  return converted as Schema;
}

function mapProperties(schema: Schema, change: (property: Schema, name: string) => Schema): Record<string, Schema> {
  return Object.fromEntries(Object.entries(schema.properties ?? {}).map(([name, item]) => [name, change(item, name)]));
}

const branchesOf = (schema: Schema): Schema[] => schema.anyOf?.flatMap(branchesOf).concat(schema) ?? [schema];
const allows = (schema: Schema, ...types: string[]): boolean =>
  branchesOf(schema).some(({ type }) => [type].flat().some((each) => types.includes(each as string)));

/** Builds two schemas for each parameter: `value` for a trial, and `choices` for what a search space may give. */
class ParameterSchemas {
  readonly definitions: Record<string, Schema> = {};
  private readonly names = new Map<string, string>();

  value(schema: Schema, name: string): Schema {
    const properties = schema.properties && { properties: mapProperties(schema, (item, key) => this.value(item, key)) };
    const anyOf = schema.anyOf?.map((branch) =>
      typeof branch.additionalProperties === "object"
        ? { ...branch, additionalProperties: this.value(branch.additionalProperties, "layer") }
        : branch,
    );
    return this.define(name, { description: PARAMETER_HELP[name], ...schema, ...properties, ...(anyOf && { anyOf }) });
  }

  choices(schema: Schema, name: string, nested = false): Schema {
    const value = this.value(schema, name);
    const record = branchesOf(schema).find(({ additionalProperties: each }) => typeof each === "object");
    const forms: Schema[] = [{ type: "array", minItems: 1, items: value }];
    if (schema.properties) forms.push(this.group(schema));
    else if (record) {
      const layer = this.choices(record.additionalProperties as Schema, "layer");
      forms.push(NULL, { type: "object", properties: { only_if: ONLY_IF }, additionalProperties: layer });
    } else if (schema.type !== "array") forms.push(value);
    if (allows(schema, "number", "integer")) forms.push(reference("range"));
    if (nested) forms.push(reference("categorical"));
    return this.define(`${name}_choices`, { description: schema.description ?? PARAMETER_HELP[name], anyOf: forms });
  }

  group(schema: Schema, nested = true): Schema {
    const properties = mapProperties(schema, (item, name) => this.choices(item, name, nested));
    if (properties.num_iterations) properties.NumIterLR = reference("joint");
    if (nested) properties.only_if = ONLY_IF;
    return { type: "object", properties, patternProperties: { ",": reference("joint") }, additionalProperties: false };
  }

  /** Adds a schema to `definitions`, unless an equal one is there, and returns a reference to it. */
  private define(wanted: string, schema: Schema): Schema {
    const text = JSON.stringify(schema);
    let name = this.names.get(text);
    if (!name) {
      name = wanted;
      for (let suffix = 2; name in this.definitions; suffix++) name = `${wanted}_${suffix}`;
      this.names.set(text, name);
      this.definitions[name] = schema;
    }
    return reference(name);
  }
}

/** The content of study.schema.json. */
export function studyJsonSchema(): object {
  const [study, params, parameters] = [convert(studySchema), convert(paramsSchema), new ParameterSchemas()];
  const forms: Record<string, Schema[]> = {
    search_space: [{ enum: [AUTO, ...presetNames().sort()] }, { type: "string" }, parameters.group(params, false)],
    first_trials: [{ type: "array", items: parameters.value(params, "params") }],
  };
  return {
    $schema: "http://json-schema.org/draft-07/schema#",
    title: "quantsearch study",
    ...study,
    // Null is the same as leaving a key out.
    properties: mapProperties(study, ({ description, ...value }, key) => ({
      description,
      anyOf: [...(forms[key] ?? [value]), NULL],
    })),
    definitions: { ...DEFINITIONS, ...parameters.definitions },
  };
}

/** The help text that editors show for each parameter of a search space, by its name at any nesting level. */
const PARAMETER_HELP: Record<string, string> = {
  activation: "The activations' format; null leaves them float. Default: UInt8Spec.",
  weight: "The weights' format; null leaves them float. Default: Int8Spec.",
  kernel: "How layers run: qdq (default), dynamic, dynamic_per_token, blockwise, or float after loading.",
  bits: "Use only this many bits of Int8Spec or UInt8Spec, and pack them in the file.",
  activation_params: "How the activations' scales are chosen.",
  weight_params: "How the weights' scales are chosen.",
  data_type: "Overrides the Spec's number format.",
  symmetric: "Centre the range on zero. Default: true for signed formats.",
  scale_type: "PowerOf2 makes every scale a shift; Float16 halves the size of the weights' scales.",
  calibration_method: "How a range is chosen from the values seen. Default: MinMax.",
  percentile: "For Percentile: the share of values to keep in range, such as 99.99.",
  PercentileCandidates: "For LayerwisePercentile: the percentiles that each tensor chooses among.",
  num_bins: "The histogram's resolution.",
  max_percentile: "For IFMR: the quantile that the upper end starts from.",
  min_percentile: "For IFMR: the quantile that the lower end starts from.",
  search_range: "For IFMR: the least and greatest factor to try on the range.",
  search_step: "For IFMR: the step between those factors.",
  quant_granularity: "One scale for the Tensor, for each Channel, or for each Group of weights.",
  group_size: "Weights that share a scale, with Group granularity. Default: 32.",
  reduce_range: "Use one bit fewer. For weights, pairs gives up only what CPUs without VNNI need.",
  cle_algo: "Cross-layer equalization: cle by the weights' ranges, output_error by the noise at the output, or null.",
  cle_params: "Options of cross-layer equalization.",
  cle_steps: "Rounds of equalization; -1 goes on until it converges.",
  smooth_alpha: "SmoothQuant's strength, from 0 to 1, or null.",
  bias_correction: "Move each layer's mean error into its bias.",
  calib_size: "Calibration samples to use. Default: all.",
  algorithms: "How rounded weights are finetuned, or null.",
  adaround_params: "Options of AdaRound.",
  adaquant_params: "Options of AdaQuant.",
  gptq_params: "Options of GPTQ.",
  sequential: "Fit each layer to the model as quantized so far. If false, all trials share the float model's Hessians.",
  awq_params: "Options of AWQ.",
  scale_steps: "Strengths of channel scaling to try, besides none.",
  clip_steps: "Narrower weight ranges to try, down to half.",
  update_bias: "Refit each layer's bias too.",
  target_op_type: "The operators to finetune.",
  data_size: "Calibration samples to finetune on.",
  num_iterations: "Steps for each layer.",
  learning_rate: "The step size.",
  batch_size: "Samples a step. Default: all of them.",
  early_stop: "Leave a layer once it stops improving.",
  reg_param: "The weight of the penalty that drives rounding up or down.",
  beta_range: "That penalty's exponent, at the start and at the end.",
  warm_start: "The share of steps before that penalty begins.",
  rounds: "Rounds of coordinate descent after the sweep.",
  damping: "Added to the Hessian's diagonal, as a share of its mean.",
  optim_device: "Accepted for Quark's configs; finetuning uses the CPU.",
  infer_device: "Accepted for Quark's configs; finetuning uses the CPU.",
  placement: "Where Q/DQ goes: all operators, those fused into integer kernels (default), or only layers' inputs.",
  quantize_outputs: "Round the model's outputs too. Default: false.",
  exclude: "Layers left float, by name or pattern. In a space, [[a, b]] leaves both, and [a, b] one or the other.",
  specific_layer_config: "Schemes by layer name or pattern.",
  layer_type_config: "Schemes by operator type.",
  OptimizeModel: "Fold BatchNorm and other arithmetic into the layers first. Default: true.",
  FoldRelu: "Let a range that starts at zero do a Relu's work. Default: true.",
  AlignConcat: "Give a Concat's inputs and output one scale.",
  AlignSlice: "Give a Slice's input and output one scale.",
  AlignEltwiseQuantType: "Store the constants of Add, Mul and the like in the activations' format. Default: true.",
  compact: "Shorten names and share scales, for a smaller file.",
  dequantize_on_load: "Write the weights of Convs with float inputs as Cast and Mul, which run as fast as float.",
  use_external_data_format: "Save the weights in a file beside the model.",
};
