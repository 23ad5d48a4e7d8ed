// Warm start from a quantized model: infers the parameters of a trial from a Q/DQ model, which any tool may have made.

import { GraphView, isDequantize, matchLayers } from "../../onnx/find-layers.js";
import { loadModel, quantizedOperator } from "../../onnx/load.js";
import {
  countQdqSites,
  integersOf,
  type LayerQuantization,
  readLayers,
  type TensorQuantization,
} from "../../onnx/read-quantization.js";
import { parseParams } from "../../quantization/config/scheme.js";
import { FORMATS } from "../../quantization/formats/formats.js";
import { lowerModel } from "../../quantization/lowering/lower.js";
import type { LinearLayer } from "../../quantization/ops/linear-layer.js";
import { addsInPairs, canOverflow } from "../../quantization/targets/overflow.js";
import type { Control } from "../../util/control.js";
import { InputError } from "../../util/errors.js";
import { canonicalJson, type JsonObject } from "../../util/json.js";
import { counted } from "../../util/words.js";
import type { TrialContext } from "../trial-context.js";
import type { WarmStartTrials } from "./from-study.js";

/** A layer of the study's model (`ours`) and the matching layer of the quantized model (`theirs`). */
interface LayerPair {
  name: string;
  ours?: LinearLayer;
  theirs: LayerQuantization;
}

const specOf = ({ type }: TensorQuantization): string | undefined =>
  Object.entries(FORMATS)
    .filter(([, { name }]) => name === type || type === `${name}e4m3fn`)
    .map(([dataType]) => `${dataType}Spec`)[0];

/**
 * Returns a reader of a layer's activation or weight parameters. Symmetry and power-of-two scales must hold for every
 * tensor of a type, because other tools set them for the whole model and one tensor may have them by chance.
 */
function sideParamsReader(
  side: "activation" | "weight",
  pairs: LayerPair[],
  path: string,
): (pair: LayerPair) => JsonObject {
  const roundings = pairs.flatMap(({ theirs }) => theirs[side] ?? []);
  const ranges = new Map(side === "weight" ? ["int8", "uint8"].map((type) => [type, reducedRange(type, pairs)]) : []);
  return ({ theirs }) => {
    const rounding = theirs[side];
    if (!rounding) return { [side]: null };
    const spec = specOf(rounding);
    if (!spec) throw new InputError(`${path} has ${rounding.type} ${side}s, which can't be searched.`);
    if (!rounding.granularity) return { [side]: spec };
    const alike = roundings.filter(({ type }) => type === rounding.type);
    const options = {
      symmetric: alike.every(({ symmetric }) => symmetric),
      scale_type: alike.every(({ powerOfTwo }) => powerOfTwo) ? "PowerOf2" : "Float32",
      ...(side === "weight" && {
        quant_granularity: rounding.granularity,
        ...(rounding.groupSize && { group_size: rounding.groupSize }),
        reduce_range: ranges.get(rounding.type) ?? false,
      }),
    };
    return { [side]: spec, [`${side}_params`]: options };
  };
}

/** Infers `reduce_range`: true if the weights fit in 7 bits, or "pairs" if no pair of them can overflow. */
function reducedRange(type: string, pairs: LayerPair[]): boolean | "pairs" {
  let [sevenBits, guarded, overflows] = [true, false, false];
  const stored = pairs.flatMap(({ ours, theirs: { weights, activation } }) =>
    weights?.type === type ? [{ ours, weights, activation }] : [],
  );
  for (const { ours, weights, activation } of stored) {
    const codes = integersOf(weights);
    sevenBits &&= codes.every((code) => (type === "int8" ? Math.abs(code) <= 64 : code < 128));
    if (type !== "int8" || !ours || !addsInPairs(ours) || String(ours.weight.dims) !== String(weights.dims)) continue;
    if (!activation?.type.endsWith("int8")) continue;
    guarded = true;
    overflows ||= canOverflow(codes, ours);
  }
  return stored.length > 0 && (sevenBits || (guarded && !overflows && "pairs"));
}

function mostCommon(schemes: JsonObject[]): JsonObject | undefined {
  const texts = schemes.map(canonicalJson);
  const counts = texts.map((text) => texts.filter((other) => other === text).length);
  return schemes[counts.indexOf(Math.max(...counts))];
}

/** Returns the most common scheme as the default, with per-layer rules for the layers that differ. */
function schemeOf(pairs: LayerPair[], path: string): JsonObject {
  const [activationOf, weightOf] = [
    sideParamsReader("activation", pairs, path),
    sideParamsReader("weight", pairs, path),
  ];
  const hasWeights = pairs.some(({ theirs }) => theirs.weight);
  // A float layer between quantized ones also reads a quantized tensor, so go by its weights where possible.
  const isFloat = ({ theirs }: LayerPair): boolean =>
    hasWeights && theirs.weights ? !theirs.weight : !theirs.activation;
  const quantized = pairs.filter((pair) => !isFloat(pair));
  const weighted = quantized.filter(({ theirs }) => theirs.weights);
  const [activation, weight] = [mostCommon(quantized.map(activationOf)), mostCommon(weighted.map(weightOf))];
  const ifDifferent = (own: JsonObject, usual: unknown): JsonObject =>
    canonicalJson(own) === canonicalJson(usual) ? {} : own;
  const rules = quantized.flatMap((pair) => {
    const rule = {
      ...ifDifferent(activationOf(pair), activation),
      ...(pair.theirs.weights && ifDifferent(weightOf(pair), weight)),
    };
    return Object.keys(rule).length > 0 ? [[pair.name, rule]] : [];
  });
  const exclude = pairs.filter((pair) => isFloat(pair) && (pair.theirs.weights || activation?.activation));
  return {
    ...activation,
    ...(weight ?? { weight: null }),
    ...(exclude.length > 0 && { exclude: exclude.map(({ name }) => name) }),
    ...(rules.length > 0 && { specific_layer_config: Object.fromEntries(rules) }),
  };
}

/** Builds each placement, and picks the one whose Q/DQ nodes are next to the same operators as the given model's. */
async function placementOf(
  context: TrialContext,
  params: JsonObject,
  view: GraphView,
  control: Control,
): Promise<string> {
  const wanted = countQdqSites(view);
  const distances = new Map<string, number>();
  for (const placement of ["fused", "all", "inputs"]) {
    const plan = await context.quantizer.plan(parseParams({ ...params, placement, calib_size: 1 }), control);
    const sites = countQdqSites(new GraphView(lowerModel(plan).graph));
    const gaps = [...new Set([...wanted.keys(), ...sites.keys()])].map((environment) =>
      Math.abs((wanted.get(environment) ?? 0) - (sites.get(environment) ?? 0)),
    );
    const distance = gaps.reduce((sum, gap) => sum + gap, 0);
    distances.set(placement, distance);
  }
  return [...distances].reduce((best, other) => (other[1] < best[1] ? other : best))[0];
}

/** Returns the parameters that come closest to reproducing the Q/DQ model at `path`. */
export async function inferParamsFromModel(
  context: TrialContext,
  path: string,
  control: Control,
): Promise<WarmStartTrials> {
  const { model } = loadModel(path);
  const view = new GraphView(model.graph);
  const layers = readLayers(view);
  if (!layers.some(({ weight, activation }) => weight || activation)) {
    const form = layers.map(({ node }) => node.op).find((op) => /^Q|Integer$/.test(op)) ?? quantizedOperator(model);
    throw new InputError(
      form
        ? `${path} has ${form} nodes, but no layer in Q/DQ form. Quantize it with the QDQ format.`
        : `${path} is not quantized. Give a Q/DQ model, or an earlier study's folder.`,
    );
  }
  const { network } = await context.quantizer.prepared({}, control);
  const own = new GraphView(network.graph).layers();
  const matches = matchLayers(own, layers);
  const pairs = matches.map(({ left, right }) => ({
    name: left.name,
    ours: network.layers.get(left.node),
    theirs: right,
  }));
  if (!pairs.some(({ theirs }) => theirs.weight || theirs.activation)) {
    throw new InputError(`no quantized layer of ${path} matches this model's, by name or by order and shape.`);
  }
  const params = schemeOf(pairs, path);
  if (pairs.some(({ theirs }) => theirs.weight?.onLoad)) params.dequantize_on_load = true;
  if (pairs.some(({ theirs }) => theirs.activation)) {
    const floats = model.graph.outputs.filter(({ type = "float32" }) => type === "float32");
    if (params.activation && floats.some(({ name }) => isDequantize(view.producer(name))))
      params.quantize_outputs = true;
    params.placement = await placementOf(context, params, view, control);
  }
  const unmatched = own.length - matches.length;
  const notes = unmatched
    ? [`It has no match for ${counted(unmatched, "layer")}; the usual scheme applies there.`]
    : [];
  return { trials: [params], notes };
}
