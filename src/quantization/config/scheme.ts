// Resolves a trial's parameters into schemes, which say exactly how a tensor is quantized.

import { InputError } from "../../util/errors.js";
import { firstProblem, type Problem } from "../../util/validation.js";
import type { Calibrator, CalibratorOptions } from "../calibration/calibrator.js";
import { CALIBRATORS, type CalibrationMethod } from "../calibration/calibrators.js";
import { type DataType, FORMATS } from "../formats/formats.js";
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
  method: CalibrationMethod;
  options: Omit<CalibratorOptions, "symmetric">;
}

/** How a layer's activations and weights are quantized. Whichever is absent stays float. */
export interface LayerScheme {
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
  return {
    dataType,
    symmetric: given.symmetric ?? !dataType.startsWith("U"),
    powerOfTwo: (given.scale_type ?? (spec === "XInt8Spec" ? "PowerOf2" : "Float32")) === "PowerOf2",
    reduceRange: given.reduce_range ?? false,
    granularity,
    groupSize: granularity === "Group" ? (format.blockSize ?? given.group_size ?? 32) : undefined,
    method,
    options: Object.fromEntries(calibrator.options.map((name) => [name, given[name as keyof SideParams]])),
  };
}

export function layerScheme(params: LayerParams): LayerScheme {
  const side = (name: "activation" | "weight"): TensorScheme | undefined => {
    const spec = params[name] === undefined ? DEFAULT_SPECS[name] : params[name];
    return spec ? tensorScheme(name, spec, params[`${name}_params`]) : undefined;
  };
  return { activation: side("activation"), weight: side("weight") };
}

export function finetuneOf(params: Params): Finetune | undefined {
  const method = params.algorithms;
  if (!method) return undefined;
  const { optim_device: _optimizer, infer_device: _inference, ...options } = params[`${method}_params`] ?? {};
  return { method, options: finetuneSchemas[method].parse(options) } as Finetune;
}
