import type { JsonObject } from "../../common/json.js";
import { FORMATS } from "../../quantize/formats/formats.js";
import { layerScheme, parseParams } from "../../quantize/scheme/scheme.js";
import { FLOAT } from "../analyze/rules.js";

/** A way to quantize one layer, as a rule of `specific_layer_config`. */
export interface Precision {
  rule: JsonObject;
  /** The share of the base scheme's activation noise that remains. */
  activationNoise: number;
}

/** Every parameter is spelt out, as a rule inherits those that it leaves out. */
export function integerWeights(weight: string, quant_granularity: string, more: JsonObject = {}): JsonObject {
  const calibration_method = weight.includes("4") ? "MinMSE" : "MinMax";
  return { weight, weight_params: { quant_granularity, calibration_method, ...more } };
}

/** With float activations no kernel is at stake, so every format is open. The first is the one that is probed. */
export const WEIGHT_ONLY: Precision[] = [
  integerWeights("Int4Spec", "Channel"),
  integerWeights("Int4Spec", "Tensor"),
  integerWeights("UInt4Spec", "Channel"),
  integerWeights("Int4Spec", "Group", { group_size: 64 }),
  integerWeights("UInt4Spec", "Group", { group_size: 32 }),
  integerWeights("Int8Spec", "Tensor"),
  integerWeights("Int8Spec", "Channel"),
  { weight: "Float16Spec" },
  { weight: null },
].map((rule) => ({ rule, activationNoise: 0 }));

/** The user's scheme first, and then the same at other widths: its signedness, granularity and scales are kept. */
export function precisionsLike(base: JsonObject): Precision[] {
  const { activation, weight } = layerScheme(parseParams(base));
  const resized = (side: "activation" | "weight", bits: number): JsonObject => {
    const scheme = side === "weight" ? weight : activation;
    if (!scheme || FORMATS[scheme.dataType].bits === bits) return {};
    if (!FORMATS[scheme.dataType].integer && bits === 16) return { [side]: "Float16Spec" };
    const params = {
      scale_type: scheme.powerOfTwo ? "PowerOf2" : "Float32",
      calibration_method: bits === 4 ? "MinMSE" : bits === 16 ? "MinMax" : scheme.method,
      ...(side === "weight" && {
        reduce_range: bits === 8 && activation && !scheme.dataType.startsWith("U") ? "pairs" : false,
      }),
    };
    return { [side]: `${scheme.dataType.startsWith("U") ? "U" : ""}Int${bits}Spec`, [`${side}_params`]: params };
  };
  const widened = activation && FORMATS[activation.dataType].bits < 16 ? resized("activation", 16) : undefined;
  const others = [4, 8, 16].map((bits) => resized("weight", bits)).filter((rule) => "weight" in rule);
  return [
    { rule: {}, activationNoise: 1 },
    ...others.map((rule) => ({ rule, activationNoise: 1 })),
    // Eight more bits leave 2⁻¹⁶ of the noise.
    ...(widened ? [{ rule: { ...resized("weight", 16), ...widened }, activationNoise: 2 ** -16 }] : []),
    { rule: FLOAT, activationNoise: 0 },
  ];
}
