// Applies the flags of `quantize`, such as `--bits` and `--per-channel`, to a recipe.

import { kernelFault } from "../../config/kernel-checks.js";
import { DEFAULT_RECIPE, type Recipe, readRecipe } from "../../config/recipe.js";
import type { KernelName } from "../../quantization/config/params.js";
import { NAMED_VALUES } from "../../quantization/config/params.js";
import { layerScheme, parseParams } from "../../quantization/config/scheme.js";
import { FORMATS } from "../../quantization/formats/formats.js";
import { InputError } from "../../util/errors.js";
import type { JsonObject } from "../../util/json.js";
import { anyCaseEnum } from "../../util/validation.js";
import { withDataFlags } from "./flag-sources.js";

export type SchemeArgs = {
  calib?: string;
  params?: string;
  kernel?: string;
  bits?: string;
  "activation-bits"?: string;
  "weight-only"?: boolean;
  "per-channel"?: boolean;
  "group-size"?: string;
  method?: string;
  scale?: string;
  mean?: string;
  "feature-columns"?: string;
  "label-column"?: string;
  std?: string;
  "batch-size"?: string;
};

const SCHEME_FLAGS = [
  "kernel",
  "bits",
  "activation-bits",
  "weight-only",
  "per-channel",
  "group-size",
  "method",
] as const;
const SPECS = {
  bits: { ...Object.fromEntries([2, 3, 5, 6, 7, 8].map((bits) => [bits, "Int8Spec"])), 4: "Int4Spec", 16: "Int16Spec" },
  "activation-bits": { 8: "UInt8Spec", 16: "UInt16Spec" },
};

function specFor(args: SchemeArgs, flag: keyof typeof SPECS): string | undefined {
  const [given, specs] = [args[flag], new Map(Object.entries(SPECS[flag]))];
  if (given === undefined || specs.has(given)) return specs.get(given as string);
  throw new InputError(`--${flag}: "${given}" is not one of ${[...specs.keys()].join(", ")}.`);
}

function methodOf(given: string): string {
  const { data, error } = anyCaseEnum(NAMED_VALUES.calibration_method).safeParse(given.replace(/^mse$/i, "MinMSE"));
  if (error) throw new InputError(`--method: ${error.issues[0].message}`);
  return data;
}

function kernelOf(given: string): KernelName {
  const { data, error } = anyCaseEnum(NAMED_VALUES.kernel).safeParse(given.replaceAll("-", "_"));
  if (error) throw new InputError(`--kernel: ${error.issues[0].message}`);
  return data;
}

function granularityOf({ "group-size": size, "per-channel": perChannel }: SchemeArgs): JsonObject {
  if (size === undefined)
    return perChannel === undefined ? {} : { quant_granularity: perChannel ? "Channel" : "Tensor" };
  if (perChannel !== undefined) {
    throw new InputError(`--group-size and --${perChannel ? "" : "no-"}per-channel exclude each other. Keep one.`);
  }
  if (!/^\d+$/.test(size) || Number(size) < 2) {
    throw new InputError(`--group-size: expected a whole number, 2 or more, not "${size}".`);
  }
  return { quant_granularity: "Group", group_size: Number(size) };
}

function withSchemeFlags(base: JsonObject, args: SchemeArgs, weightOnly: boolean | undefined): JsonObject {
  const params = structuredClone(base);
  const optionsOf = (side: string): JsonObject => (params[`${side}_params`] ?? {}) as JsonObject;
  const setSpec = (side: string, spec: string | undefined): void => {
    if (!spec) return;
    params[side] = spec;
    delete optionsOf(side).data_type;
  };
  const setOptions = (side: "activation" | "weight", flag: string, options: JsonObject): void => {
    if (Object.keys(options).length === 0) return;
    const type = layerScheme(parseParams(params))[side]?.dataType;
    if (!type || !FORMATS[type].calibrated) {
      throw new InputError(`${flag}: the recipe's ${side}s are ${type ?? "float"}, which has no scales. Remove it.`);
    }
    params[`${side}_params`] = { ...optionsOf(side), ...options };
  };
  if (args.kernel !== undefined) params.kernel = kernelOf(args.kernel);
  const { kernel = "qdq" } = parseParams(params);
  if (weightOnly && kernel !== "qdq" && kernel !== "float") {
    throw new InputError(`--weight-only: the ${kernel} kernel quantizes activations as it runs. Use --kernel float.`);
  }
  if (args.bits !== undefined) {
    // The dynamic kernels read only bytes, so their four bits are packed as the other widths are.
    const spec = args.bits === "4" && kernel.startsWith("dynamic") ? "Int8Spec" : specFor(args, "bits");
    setSpec("weight", spec);
    delete optionsOf("weight").bits;
    if (spec === "Int8Spec" && args.bits !== "8") setOptions("weight", "--bits", { bits: Number(args.bits) });
  }
  const switchedOn = weightOnly === false && params.activation === null;
  const impliedSpec =
    kernel !== "qdq" ? undefined : args.bits === "16" ? "UInt16Spec" : switchedOn ? "UInt8Spec" : undefined;
  setSpec(
    "activation",
    specFor(args, "activation-bits") ?? (params.activation !== null || switchedOn ? impliedSpec : undefined),
  );
  if (weightOnly) params.activation = null;
  setOptions("weight", args["group-size"] ? "--group-size" : "--per-channel", granularityOf(args));
  if (args.method !== undefined) {
    setOptions(layerScheme(parseParams(params)).activation ? "activation" : "weight", "--method", {
      calibration_method: methodOf(args.method),
    });
  }
  return params;
}

/** Returns the recipe that the flags ask for, with a note for the user if it is weight-only for lack of data. */
export function recipeFromFlags(args: SchemeArgs): { recipe: Recipe; note?: string } {
  const { calib, "weight-only": weightOnly } = args;
  if (weightOnly && args["activation-bits"] !== undefined) {
    throw new InputError("--weight-only and --activation-bits exclude each other. Keep one.");
  }
  // The default recipe is for qdq. The other kernels have their own defaults, and need no data.
  const isStatic = args.kernel === undefined || kernelOf(args.kernel) === "qdq";
  const base = args.params ? readRecipe(args.params) : isStatic ? DEFAULT_RECIPE : { params: {} };
  const recipe = withDataFlags(base, args);
  const dataFlag = (["scale", "mean", "std", "feature-columns", "label-column", "batch-size"] as const).find(
    (flag) => args[flag] !== undefined,
  );
  if (dataFlag && !calib) throw new InputError(`--${dataFlag} applies to the calibration data. Give it with --calib.`);
  if (!recipe.params) {
    const flag = SCHEME_FLAGS.find((each) => args[each] !== undefined);
    if (flag) throw new InputError(`--${flag}: ${args.params} keeps the model float, so it has no scheme to change.`);
    return { recipe };
  }
  const wantsActivations = weightOnly === false || args["activation-bits"] !== undefined || args.method !== undefined;
  const implied = isStatic && !calib && !args.params && !weightOnly && !wantsActivations;
  const params = withSchemeFlags(recipe.params, args, implied || weightOnly);
  const { activation } = layerScheme(parseParams(params));
  // A study's recipe has been built before, so only flags can have made it impossible.
  const fault = recipe.model_hash && !args.kernel ? undefined : kernelFault(parseParams(params));
  if (fault) throw new InputError(`${args.kernel ? "--kernel" : fault.path.join(".")}: ${fault.message}`);
  if (!calib && activation && FORMATS[activation.dataType].calibrated) {
    throw new InputError("Quantizing activations needs data. Give it with --calib, or add --weight-only.");
  }
  const note =
    "There is no --calib, so only the weights are quantized: the file shrinks, but may run slower. " +
    "Give calibration data to quantize the activations too.";
  return { recipe: { ...recipe, params }, note: implied ? note : undefined };
}
