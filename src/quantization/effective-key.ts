// Reduces a trial's parameters to those that can change its model. Trials with equal keys build the same bytes, so a
// search needs only one of them. The key reads the prepared graph's structure, and neither weights nor data. Where that
// can't tell whether a parameter matters, and for any parameter that is not named here, the key keeps it.

import type { Node } from "../onnx/graph.js";
import { isFloat } from "../onnx/tensor.js";
import { hashJson } from "../util/hash.js";
import { findLayerGroups } from "./algorithms/cle.js";
import { foldsPastReshapes, readersOf, smoothingSites } from "./algorithms/smoothquant.js";
import type { Calibrator } from "./calibration/calibrator.js";
import { CALIBRATORS } from "./calibration/calibrators.js";
import type { Assignment } from "./config/layer-rules.js";
import type { Params } from "./config/params.js";
import { finetuneOf, layerScheme, type TensorScheme } from "./config/scheme.js";
import { FORMATS } from "./formats/formats.js";
import { isDepthwise } from "./ops/linear-layer.js";
import type { Network } from "./ops/network.js";
import { dataInputsOf, operatorSpecOf } from "./ops/operators.js";
import { isTable, otherWeightsOf } from "./ops/other-weights.js";
import { type Backend, chooseKernels, type Kernel } from "./planning/plan.js";
import { addsInPairs } from "./targets/overflow.js";

function withDefaults(scheme: TensorScheme | undefined): TensorScheme | undefined {
  if (!scheme) return undefined;
  const { defaults }: Calibrator = CALIBRATORS[scheme.method];
  const given = Object.entries(scheme.options).filter(([, value]) => value !== undefined);
  return { ...scheme, options: { ...defaults, ...Object.fromEntries(given) } };
}

/** `reduce_range: pairs` changes only weights whose products are added in pairs. */
function withoutPairs(weight: TensorScheme): TensorScheme {
  return weight.reduceRange === "pairs" ? { ...weight, reduceRange: false } : weight;
}

/** A constant operand, such as a position embedding, is rounded only beside static activations, and as they are. */
function operandKey({ activation, weight }: Omit<Assignment, "explicit">, params: Params): unknown {
  if (!activation || !weight) return undefined;
  return params.AlignEltwiseQuantType === false ? withDefaults(withoutPairs(weight)) : "as activations";
}

/** What decides how a node's constants are stored, if it has any. */
function constantsKey(network: Network, node: Node, scheme: Assignment, kernel: Kernel, params: Params): unknown {
  if (otherWeightsOf(network.graph, node).length > 0) return [kernel.name, withDefaults(scheme.weight)];
  const tensors = dataInputsOf(node).map((input) => network.graph.initializers.get(node.inputs[input]));
  const [constant, weight] = [tensors.find(isFloat), withDefaults(scheme.weight)];
  if (!constant || !weight) return undefined;
  // Only under qdq is a table never tied.
  if (isTable(node, constant)) return [kernel.name, withoutPairs(weight), scheme.kernel === "qdq"];
  if (operatorSpecOf(node)?.kind !== "linear") return operandKey(scheme, params);
  const layer = network.layers.get(node);
  if (!layer) return [kernel.name, weight];
  const signedBytes = weight.dataType === "Int8" && weight.granularity !== "Group" && !weight.bits;
  const paired = signedBytes && (kernel.addsPairs || scheme.activation) && addsInPairs(layer);
  return [kernel.name, paired ? weight : withoutPairs(weight)];
}

/** The kernels and weights of the layers in If, Loop and Scan bodies, if there are any. */
function bodiesKey(main: Network, params: Params, backend: Backend): unknown {
  const layers = main
    .withBodies()
    .slice(1)
    .flatMap((network) => {
      const { schemes, kernels } = chooseKernels(network, params, backend);
      return [...schemes].flatMap(([node, { weight }]) =>
        weight ? [[node.name, kernels.get(node)?.name, withDefaults(weight)]] : [],
      );
    });
  return layers.length > 0 ? [layers, params.contrib_ops === true] : undefined;
}

/** The strength of smoothing at each place where there is any. */
function smoothingKey(network: Network, schemes: Map<Node, Assignment>, balance: number | undefined): unknown[] {
  return smoothingSites(network).flatMap(({ tensor, side }): unknown[] => {
    if (side === "output") return balance === undefined ? [] : [[tensor, side, balance]];
    const readers = readersOf(network, tensor);
    const alphas = readers.map(({ node }) => schemes.get(node)?.smoothAlpha);
    const strengths = [...alphas, readers.some(isDepthwise) ? balance : undefined];
    return strengths.some((strength) => strength !== undefined) ? [[tensor, side, strengths]] : [];
  });
}

/** The schemes that the Mul nodes which smoothing adds could get, if any is static. */
function addedNodesKey(params: Params): unknown {
  const configs = [params.layer_type_config, params.specific_layer_config];
  const rules = configs.flatMap((config) => Object.values(config ?? {}));
  const scheme = layerScheme(params);
  if (!scheme.activation && !rules.some(({ activation, kernel }) => activation || kernel === "qdq")) return undefined;
  if (rules.length > 0 || params.exclude) return params;
  return [scheme.kernel === "float", withDefaults(scheme.activation), operandKey(scheme, params)];
}

function placementKey(params: Params): unknown {
  const { placement = "fused", AlignSlice = placement !== "all", AlignConcat = false, FoldRelu = true } = params;
  const { quantize_outputs = false, AlignEltwiseQuantType = true } = params;
  return [placement, AlignSlice, AlignConcat, FoldRelu, quantize_outputs, AlignEltwiseQuantType];
}

/** The parameters that the key accounts for by their effect. */
const REDUCED: readonly (keyof Params)[] = [
  ...(["kernel", "activation", "activation_params", "weight", "weight_params"] as const),
  ...(["exclude", "specific_layer_config", "layer_type_config", "mixed_precision"] as const),
  ...(["OptimizeModel", "cle_algo", "cle_params", "smooth_alpha", "balance_channels", "calib_size"] as const),
  ...(["algorithms", "adaround_params", "adaquant_params", "gptq_params", "bias_correction"] as const),
  ...(["placement", "AlignSlice", "AlignConcat", "FoldRelu", "quantize_outputs", "AlignEltwiseQuantType"] as const),
  ...(["contrib_ops", "compact", "dequantize_on_load", "use_external_data_format"] as const),
];

/** `network` is the prepared one. `samples` counts the calibration samples that the parameters allow. */
export function effectiveKeyOf(network: Network, params: Params, backend: Backend, samples: () => number): string {
  const { schemes, kernels } = chooseKernels(network, params, backend);
  const nodes = [...schemes].map(([node, scheme]) => {
    const { kernel: _kernel, weight: _weight, smoothAlpha: _alpha, activation, explicit, ...others } = scheme;
    const constants = constantsKey(network, node, scheme, kernels.get(node) as Kernel, params);
    return { ...others, activation: activation && [withDefaults(activation), explicit], constants };
  });
  const some = (test: (scheme: Assignment, node: Node) => unknown): boolean =>
    [...schemes].some(([node, scheme]) => test(scheme, node));

  const smoothing = smoothingKey(network, schemes, params.balance_channels ?? undefined);
  const addedNodes = smoothing.length > 0 ? addedNodesKey(params) : undefined;
  const finetune = finetuneOf(params);
  const correctsBias =
    params.bias_correction === true && some(({ weight }, node) => weight && network.layers.has(node));
  const calibrates = some(({ activation }) => activation && FORMATS[activation.dataType].calibrated);
  const looksUpNibbles = some(
    ({ weight }, node) => kernels.get(node)?.name === "embedding" && weight && FORMATS[weight.dataType].bits === 4,
  );
  return hashJson({
    optimize: params.OptimizeModel ?? true,
    equalize: params.cle_algo && findLayerGroups(network.graph).length > 0 ? (params.cle_params?.cle_steps ?? -1) : 0,
    smoothing: smoothing.length > 0 ? [smoothing, foldsPastReshapes(params)] : undefined,
    addedNodes,
    nodes,
    bodies: bodiesKey(network, params, backend),
    placement: addedNodes || some(({ activation }) => activation) ? placementKey(params) : undefined,
    finetune,
    mixed: params.mixed_precision === true,
    correctsBias,
    samples:
      params.mixed_precision || calibrates || smoothing.length > 0 || finetune || correctsBias ? samples() : undefined,
    contribOps: params.contrib_ops === true && looksUpNibbles,
    onLoad: params.dequantize_on_load === true && some(({ weight }, node) => weight && node.op === "Conv"),
    file: [params.compact ?? false, params.use_external_data_format ?? false],
    others: Object.fromEntries(Object.entries(params).filter(([name]) => !REDUCED.includes(name as keyof Params))),
  });
}
