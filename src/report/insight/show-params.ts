import type { Coverage } from "../../quantization/planning/coverage.js";
import { isObject, type Json, type JsonObject } from "../../util/json.js";
import { counted, showNumber } from "../../util/words.js";

/** A list of layers or rules with more entries than this is shown as a count. */
const LONGEST_SHOWN = 4;

export function showValue(value: Json): string {
  if (typeof value === "number") return Number.isInteger(value) ? String(value) : showNumber(value);
  if (Array.isArray(value)) {
    return value.length > LONGEST_SHOWN ? `[${counted(value.length, "name")}]` : `[${value.map(showValue).join(", ")}]`;
  }
  if (!isObject(value)) return String(value);
  const entries = Object.entries(value);
  if (entries.length > LONGEST_SHOWN && entries.every(([, item]) => isObject(item))) {
    return `{${counted(entries.length, "rule")}}`;
  }
  return `{${entries.map(([key, item]) => `${key}: ${showValue(item)}`).join(", ")}}`;
}

/** Returns the name and formatted value of each parameter that is set. */
export function shownParams(params: JsonObject): [string, string][] {
  const isSet = ([key, value]: [string, Json]): boolean => value !== null || key === "activation" || key === "weight";
  return Object.entries(params)
    .filter(isSet)
    .map(([key, value]) => [key, showValue(value)]);
}

/** Formats each parameter that is set as an indented line. */
export function showParams(params: JsonObject): string[] {
  return shownParams(params).map(([key, value]) => `  ${key}: ${value}`);
}

/** Says in a sentence how much of the model is quantized. */
export function showCoverage({
  layers,
  float_ops,
  float_parameter_share,
  float_weights = [],
  requires,
}: Coverage): string {
  const quantized = layers.filter(({ weight, activation }) =>
    [weight, activation].some((type) => type && type !== "float32"),
  );
  const ops = Object.entries(float_ops).map(([op, count]) => `${count} ${op}`);
  const share = `${(100 * float_parameter_share).toFixed(1)}% of the parameters`;
  const listed = ops.length > 6 ? [...ops.slice(0, 5), `${ops.length - 5} other operator types`] : ops;
  const kernels = layers.flatMap(({ kernel }) => kernel ?? []);
  const counts = [...new Set(kernels)].map((name) => `${kernels.filter((each) => each === name).length} ${name}`);
  const byKernel = counts.length > 0 ? ` (by kernel: ${counts.join(", ")})` : "";
  const loads = requires
    ? ` It has opset ${requires.opset}, and loads in ONNX Runtime ${requires.onnxruntime} or newer.`
    : "";
  const sentence = `Quantized ${quantized.length} of ${counted(layers.length, "layer")}${byKernel}. Still float: ${[share, ...listed].join(", ")}.`;
  const reasons = [...new Set(float_weights.map(({ reason }) => reason))].map((reason) => {
    const holders = float_weights.filter((each) => each.reason === reason);
    const percent = 100 * holders.reduce((sum, each) => sum + each.share, 0);
    return `${percent.toFixed(1)}% are in ${holders.map(({ op }) => op).join(", ")}: ${reason}.`;
  });
  return [sentence, ...reasons].join(" ") + loads;
}
