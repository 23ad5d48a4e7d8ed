import { GraphView, isDequantize, matchLayers } from "../../onnx/find-layers.js";
import { loadModel, quantizedOperator } from "../../onnx/load.js";
import { codesOf, type ReadLayer, type Rounding, readLayers, roundingSites } from "../../onnx/read-quantization.js";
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
import type { Derived } from "./from-study.js";

/** One of this model's layers, and how the other model has it. */
interface Pair {
  name: string;
  ours?: LinearLayer;
  theirs: ReadLayer;
}

const specOf = ({ type }: Rounding): string | undefined =>
  Object.entries(FORMATS)
    .filter(([, { name }]) => name === type || type === `${name}e4m3fn`)
    .map(([dataType]) => `${dataType}Spec`)[0];

/** Other tools make every scale a power of two, or none; and an asymmetric zero point may be central by chance. */
function sideOf(side: "activation" | "weight", pairs: Pair[], path: string): (pair: Pair) => JsonObject {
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

/** Whether the 8-bit weights keep to 7 bits, or at least keep their pairs from overflowing. */
function reducedRange(type: string, pairs: Pair[]): boolean | "pairs" {
  let [sevenBits, guarded, overflows] = [true, false, false];
  const stored = pairs.flatMap(({ ours, theirs: { weights, activation } }) =>
    weights?.type === type ? [{ ours, weights, activation }] : [],
  );
  for (const { ours, weights, activation } of stored) {
    const codes = codesOf(weights);
    sevenBits &&= codes.every((code) => (type === "int8" ? Math.abs(code) <= 64 : code < 128));
    if (type !== "int8" || !ours || !addsInPairs(ours) || String(ours.weight.dims) !== String(weights.dims)) continue;
    if (!activation?.type.endsWith("int8")) continue;
    guarded = true;
    overflows ||= canOverflow(codes, ours);
  }
  return stored.length > 0 && (sevenBits || (guarded && !overflows && "pairs"));
}

function commonest(schemes: JsonObject[]): JsonObject | undefined {
  const texts = schemes.map(canonicalJson);
  const counts = texts.map((text) => texts.filter((other) => other === text).length);
  return schemes[counts.indexOf(Math.max(...counts))];
}

/** The scheme that most layers have, and rules for the others. */
function schemeOf(pairs: Pair[], path: string): JsonObject {
  const [activationOf, weightOf] = [sideOf("activation", pairs, path), sideOf("weight", pairs, path)];
  const hasWeights = pairs.some(({ theirs }) => theirs.weight);
  // A float layer between quantized ones reads a rounded tensor all the same.
  const isFloat = ({ theirs }: Pair): boolean => (hasWeights && theirs.weights ? !theirs.weight : !theirs.activation);
  const quantized = pairs.filter((pair) => !isFloat(pair));
  const weighted = quantized.filter(({ theirs }) => theirs.weights);
  const [activation, weight] = [commonest(quantized.map(activationOf)), commonest(weighted.map(weightOf))];
  const unless = (own: JsonObject, usual: unknown): JsonObject =>
    canonicalJson(own) === canonicalJson(usual) ? {} : own;
  const rules = quantized.flatMap((pair) => {
    const rule = {
      ...unless(activationOf(pair), activation),
      ...(pair.theirs.weights && unless(weightOf(pair), weight)),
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

/** Builds each placement, and picks the one that rounds next to the same operators as the other model. */
async function placementOf(
  context: TrialContext,
  params: JsonObject,
  view: GraphView,
  control: Control,
): Promise<string> {
  const wanted = roundingSites(view);
  const distances = new Map<string, number>();
  for (const placement of ["fused", "all", "inputs"]) {
    const plan = await context.quantizer.plan(parseParams({ ...params, placement, calib_size: 1 }), control);
    const sites = roundingSites(new GraphView(lowerModel(plan).graph));
    const gaps = [...new Set([...wanted.keys(), ...sites.keys()])].map((environment) =>
      Math.abs((wanted.get(environment) ?? 0) - (sites.get(environment) ?? 0)),
    );
    distances.set(
      placement,
      gaps.reduce((sum, gap) => sum + gap, 0),
    );
  }
  return [...distances].reduce((best, other) => (other[1] < best[1] ? other : best))[0];
}

/** The parameters that come closest to a Q/DQ model's. */
export async function imitateModel(context: TrialContext, path: string, control: Control): Promise<Derived> {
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
