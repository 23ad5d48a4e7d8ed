// Resolves a trial's parameters into schemes, which say exactly how a tensor is quantized.

import { InputError } from "../../util/errors.js";
import { firstProblem, type Problem } from "../../util/validation.js";
import type { Calibrator, CalibratorOptions } from "../calibration/calibrator.js";
import { CALIBRATORS, type CalibrationMethod } from "../calibration/calibrators.js";
import { type DataType, FORMATS, isByteInteger } from "../formats/formats.js";
import type { KernelName } from "./params.js";
import {
  type Finetune,
  finetuneSchemas,
  type LayerParams,
  type Params,
  paramsSchema,
  type SideParams,
  type Spec,
} from "./params.js";

/** How one tensor is quantized, with every default filled in. Equal schemes have equal JSON. */
export interface TensorScheme {
  dataType: DataType;
  symmetric: boolean;
  powerOfTwo: boolean;
  reduceRange: boolean | "pairs";
  granularity: "Tensor" | "Channel" | "Group";
  groupSize?: number;
  /** Set when an 8-bit format is to use fewer bits. */
  bits?: number;
  halfScales?: true;
  method: CalibrationMethod;
  options: Omit<CalibratorOptions, "symmetric">;
}

/** How a layer's activations and weights are quantized. Whichever is absent stays float. */
export interface LayerScheme {
  kernel: KernelName;
  smoothAlpha?: number;
  activation?: TensorScheme;
  weight?: TensorScheme;
}

export const DEFAULT_SPECS = { activation: "UInt8Spec", weight: "Int8Spec" } as const;

export function parseParams(params: unknown, where = (_path: Problem["path"]): string => "params"): Params {
  const parsed = paramsSchema.safeParse(params);
  if (parsed.success) return parsed.data;
  const { path, message } = firstProblem(parsed.error);
  throw new InputError(`${[where(path), path.join(".")].filter(Boolean).join(": ")}: ${message}`);
}

export function dataTypeOf(spec: Spec): DataType {
  return spec === "XInt8Spec" ? "Int8" : (spec.replace(/Spec$/, "") as DataType);
}

export function defaultMethodOf(spec: Spec): CalibrationMethod {
  return spec === "XInt8Spec" ? "MinMSE" : "MinMax";
}

function tensorScheme(side: "activation" | "weight", spec: Spec, params: SideParams = {}): TensorScheme {
  const dataType = params.data_type ?? dataTypeOf(spec);
  const format = FORMATS[dataType];
  // A format that needs no calibration, such as float16, ignores the other parameters.
  const given: SideParams = format.calibrated ? params : {};
  const method = given.calibration_method ?? (format.calibrated ? defaultMethodOf(spec) : "MinMax");
  const calibrator: Calibrator = CALIBRATORS[method];
  const granularity = format.blockSize ? "Group" : (given.quant_granularity ?? "Tensor");
  const refuse = (problem: string): never => {
    throw new InputError(`${side}_params: ${dataType} ${problem}`);
  };
  if (granularity === "Group" && format.bits > 16) refuse("has no Group granularity. Use Channel.");
  if (!format.integer && given.symmetric === false) refuse("is always symmetric. Remove symmetric: false.");
  if (!format.integer && given.reduce_range === true) refuse("has no reduced range. Remove reduce_range: true.");
  if (method === "OutputError" && (side === "weight" || !format.integer)) {
    throw new InputError(`${side}_params: calibration_method: OutputError is for integer activations. Use MinMSE.`);
  }
  const bits = given.bits === 8 && isByteInteger(dataType) ? undefined : given.bits;
  if (bits && !isByteInteger(dataType)) refuse("has a fixed width. With bits, use Int8Spec or UInt8Spec.");
  if (bits && given.reduce_range === true) refuse("takes bits or reduce_range: true, not both.");
  if (given.scale_type === "Float16" && format.bits > 16) refuse("needs Float32 scales. Remove scale_type.");
  return {
    dataType,
    symmetric: given.symmetric ?? !dataType.startsWith("U"),
    powerOfTwo: (given.scale_type ?? (spec === "XInt8Spec" ? "PowerOf2" : "Float32")) === "PowerOf2",
    reduceRange: given.reduce_range ?? false,
    granularity,
    groupSize: granularity === "Group" ? (format.blockSize ?? given.group_size ?? 32) : undefined,
    bits,
    halfScales: given.scale_type === "Float16" || undefined,
    method,
    options: Object.fromEntries(calibrator.options.map((name) => [name, given[name as keyof SideParams]])),
  };
}

/** The weights that suit each kernel, where `weight_params` do not say. */
const KERNEL_WEIGHTS: Record<KernelName, SideParams> = {
  qdq: {},
  dynamic: { quant_granularity: "Channel", reduce_range: "pairs" },
  dynamic_per_token: { quant_granularity: "Channel", reduce_range: "pairs" },
  blockwise: { quant_granularity: "Group" },
  float: { quant_granularity: "Channel" },
};

/** Only static Q/DQ needs calibrated activations, so with any other kernel they are left out unless they are named. */
export function defaultSpec(side: "activation" | "weight", kernel: KernelName = "qdq"): Spec | null {
  return side === "activation" && kernel !== "qdq" ? null : DEFAULT_SPECS[side];
}

export function layerScheme(params: LayerParams): LayerScheme {
  const { kernel = "qdq" } = params;
  const side = (name: "activation" | "weight", defaults?: SideParams): TensorScheme | undefined => {
    const spec = params[name] === undefined ? defaultSpec(name, kernel) : params[name];
    return spec ? tensorScheme(name, spec, { ...defaults, ...params[`${name}_params`] }) : undefined;
  };
  return {
    kernel,
    smoothAlpha: params.smooth_alpha ?? undefined,
    activation: side("activation"),
    weight: side("weight", KERNEL_WEIGHTS[kernel]),
  };
}

export function finetuneOf(params: Params): Finetune | undefined {
  const method = params.algorithms;
  if (!method) return undefined;
  const { optim_device: _optimizer, infer_device: _inference, ...options } = params[`${method}_params`] ?? {};
  const finetune = { method, options: finetuneSchemas[method].parse(options) } as Finetune;
  if (finetune.method === "gptq" && !finetune.options.sequential && finetune.options.rounds) {
    throw new InputError("gptq_params: with sequential: false there is no coordinate descent. Remove rounds.");
  }
  return finetune;
}
