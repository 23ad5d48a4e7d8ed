// Measures the bytes and the output noise of every option of every layer, from one backward pass over a few samples.

import { cloneModel, createNode, isOp, type Node, tensorNamer } from "../onnx/graph.js";
import { elementCount, isFloat } from "../onnx/tensor.js";
import { inputSmoother } from "../quantization/algorithms/smoothquant.js";
import type { KernelName, Params } from "../quantization/config/params.js";
import { layerScheme, parseParams } from "../quantization/config/scheme.js";
import { outputGradients } from "../quantization/gradients/output-gradients.js";
import { inputChannelCount, type LinearLayer } from "../quantization/ops/linear-layer.js";
import { Network } from "../quantization/ops/network.js";
import { tieOf } from "../quantization/ops/tied-weights.js";
import { ONNX_RUNTIME } from "../quantization/targets/onnxruntime.js";
import { hasIntegerKernel } from "../quantization/targets/target.js";
import { discard } from "../runtime/session.js";
import type { TrialContext } from "../trial/trial-context.js";
import type { Control } from "../util/control.js";
import type { JsonObject } from "../util/json.js";
import { createRandom } from "../util/random.js";
import { layersOf, withSmoothOutputs } from "./layer-graph.js";
import {
  ConvGroup,
  type GroupCosts,
  type LayerGroup,
  MatrixGroup,
  type Smoothing,
  TableGroup,
} from "./layer-groups.js";
import { SMOOTHING_STRENGTHS } from "./layer-options.js";
import { mergeSharers } from "./shared-groups.js";
import { rulesByNode } from "./variants.js";

export interface LayerCostsJob {
  params: JsonObject;
  /** How many calibration samples to use. */
  samples: number;
}

export interface LayerCosts {
  /** Their noise is relative to the outputs' signal. */
  groups: GroupCosts[];
  /** The products of two activations. Mixed precision leaves them float. */
  products: string[];
  samples: number;
}

/** How many rows of each matrix layer's input are looked at, over all the samples. */
const SAMPLED_ROWS = 512;

/** Returns a function that lists the strengths of smoothing that a group of matrix layers can have. */
async function smoothingsOf(
  context: TrialContext,
  network: Network,
  params: Params,
  control: Control,
): Promise<(layers: LinearLayer[]) => Smoothing[]> {
  const { sites, ranges } = await context.quantizer.channelRanges(params, control);
  const smoother = inputSmoother(network);
  const isFixed = typeof params.smooth_alpha === "number" || layerScheme(params).activation;
  const strengths = isFixed ? [params.smooth_alpha ?? null] : SMOOTHING_STRENGTHS;
  return (layers) => {
    const ones = new Float32Array(inputChannelCount(layers[0])).fill(1);
    const at = sites.findIndex(({ tensor, side }) => side === "input" && tensor === layers[0].node.inputs[0]);
    // An input without a site has a single channel, or is a constant, and loses little however it is rounded.
    if (at < 0) return [{ alpha: strengths[0], divisors: ones, step: 0, rescaled: false }];
    return strengths.flatMap((alpha) => {
      const smoothing = alpha === null ? undefined : smoother(sites[at], ranges[at], layers, { alpha });
      if (!smoothing && alpha !== strengths[0]) return [];
      const divisors = smoothing?.divisors ?? ones;
      const extreme = (side: "min" | "max"): number =>
        ranges[at][side].reduce((most, value, channel) => Math[side](most, value / divisors[channel]), 0);
      const step = (extreme("max") - extreme("min")) / 255;
      return [{ alpha, divisors, step, rescaled: smoothing !== undefined && !smoothing.fold }];
    });
  };
}

/** Copies the network, with an Identity before each group, so that a gradient there counts only the group's layers. */
function withOwnInputs(network: Network, groups: readonly LinearLayer[][]): { copy: Network; inputs: string[] } {
  const model = cloneModel(network.model);
  const tensors = new Map(network.tensors);
  const unique = tensorNamer(model.graph);
  const copyOf = new Map(network.graph.nodes.map((node, at) => [node, model.graph.nodes[at]]));
  const inputs = groups.map((layers) => {
    const nodes = layers.map(({ node }) => copyOf.get(node) as Node);
    const [source, own] = [nodes[0].inputs[0], unique("input")];
    model.graph.nodes.splice(model.graph.nodes.indexOf(nodes[0]), 0, createNode("Identity", [source], [own]));
    for (const node of nodes) node.inputs[0] = own;
    tensors.set(own, network.tensors.get(source) ?? { type: "float32" });
    return own;
  });
  return { copy: new Network(model, tensors), inputs };
}

/** Whether a static Conv's result is rounded only because its kernel writes integers, as before a normalization. */
function roundsOwnOutput(network: Network, { output }: LinearLayer): boolean {
  const readers = network.graphIndex.consumers(output);
  const keepsIntegers = readers.some((node) => hasIntegerKernel(ONNX_RUNTIME, node)) || network.clampAfter(output);
  return !keepsIntegers && !network.graphIndex.isOutput(output);
}

function groupLayers(layers: readonly LinearLayer[]): LinearLayer[][] {
  const groups = new Map<unknown, LinearLayer[]>();
  for (const layer of layers) {
    const key = isOp(layer.node, "Conv") ? layer : layer.node.inputs[0];
    groups.set(key, [...(groups.get(key) ?? []), layer]);
  }
  return [...groups.values()];
}

/**
 * Prices a group that the samples say nothing about, because its input or its gradient was zero or empty. Its plain
 * int8 is taken to add `noise`, and each bit less to add four times as much. Half of `noise` is its input's, which
 * the float kernel does not round. It is neither smoothed nor clipped.
 */
function withAssumedNoise(group: GroupCosts, noise: number): GroupCosts {
  const [plain] = group.options;
  const options = group.options
    .filter(
      ({ kernel, alpha, format }) =>
        [plain.kernel, "float"].includes(kernel) && alpha === plain.alpha && !format.clipped,
    )
    .filter(({ format }) => format.bits < 8 || (format.bits === 8 && format.spec === plain.format.spec))
    .map((option) => ({
      ...option,
      noise: (noise / 2) * (4 ** (8 - option.format.bits) + (option.kernel === "float" ? 0 : 1)),
    }));
  return { ...group, options };
}

/** A worker task. Layers that a per-layer rule of `params` matches are the user's choice, and are left out. */
export async function layerCosts(context: TrialContext, job: LayerCostsJob, control: Control): Promise<LayerCosts> {
  const { quantizer, studyInputs } = context;
  const params = parseParams(job.params);
  const network = await quantizer.equalized(params, control);
  const ruled = rulesByNode(network.graph, params);
  const free = layersOf(network).filter(({ name }) => !ruled.has(name));
  const products = free.filter((node) => node.inputs.slice(0, 2).every((input) => !network.isConstant(input)));
  const layers = free
    .flatMap((node) => network.layers.get(node) ?? [])
    .filter(({ node, weight }) => node.op !== "ConvTranspose" && elementCount(weight.dims) > 0)
    .filter(({ node }) => !network.isConstant(node.inputs[0]));
  const tables = free.flatMap((node) => {
    const table = network.graph.initializers.get(node.inputs[0]);
    if (node.op !== "Gather" || !isFloat(table)) return [];
    return [{ group: new TableGroup(node.name, node.outputs[0], table.dims), owner: tieOf(table, layers)?.layer }];
  });

  const grouped = groupLayers(layers);
  const { copy, inputs } = withOwnInputs(network, grouped);
  // Among Convs, the few matrix layers are not worth a pass over all the data for smoothing.
  const isStatic = layerScheme(params).activation !== undefined;
  const smoothings = await smoothingsOf(
    context,
    network,
    isStatic ? { ...params, calib_size: job.samples } : params,
    control,
  );
  const convKernels: KernelName[] = isStatic ? ["qdq", "float"] : ["float"];
  const tablesOf = (owners: readonly (LinearLayer | undefined)[]): TableGroup[] =>
    tables.filter(({ owner }) => owners.includes(owner)).map(({ group }) => group);
  const groups: LayerGroup[] = [
    ...tablesOf([undefined]),
    ...grouped.map((members, at) =>
      isOp(members[0].node, "Conv")
        ? new ConvGroup(inputs[at], members[0], convKernels, roundsOwnOutput(network, members[0]))
        : new MatrixGroup(inputs[at], members, smoothings(members), tablesOf(members)),
    ),
  ];

  const wanted = {
    values: groups.flatMap(({ values }) => values),
    gradients: groups.flatMap((each) => each.gradients),
  };
  const data = quantizer.calibration(params, job.samples, 1);
  const { samples } = data;
  const { seed, runtime } = studyInputs;
  const random = createRandom(seed, "layer costs");
  let signal = 0;
  try {
    for await (const batch of groups.length > 0
      ? outputGradients(withSmoothOutputs(copy), wanted, { data, seed, runtime, control })
      : []) {
      const sample = { ...batch, rows: Math.ceil(SAMPLED_ROWS / data.batchCount), random };
      for (const group of groups) group.add(sample);
      discard([...batch.values.values(), ...batch.gradients.values()]);
      signal += batch.signal;
    }
  } finally {
    data.close();
  }

  const shares =
    params.algorithms === "gptq" && params.gptq_params?.sequential === false
      ? await quantizer.conditionalShares(params, control)
      : new Map();
  const costs = mergeSharers(
    groups.map((group) => group.costs(shares)),
    layers,
  );
  for (const option of costs.flatMap(({ options }) => options)) option.noise /= signal;
  const uninformative = await quantizer.uninformative(network, params);
  const unknown = new Set(layers.filter(({ node }) => uninformative.has(node.inputs[0])).map(({ node }) => node.name));
  const isMeasured = ({ layers: [name], options }: GroupCosts): boolean =>
    !unknown.has(name) &&
    options.some(({ noise }) => noise > 0) &&
    options.every(({ noise }) => Number.isFinite(noise));
  const known = costs.filter(isMeasured).map(({ options }) => options[0].noise);
  return {
    groups:
      known.length > 0
        ? costs.map((group) =>
            isMeasured(group) ? group : withAssumedNoise(group, known.reduce((a, b) => a + b) / known.length),
          )
        : [],
    products: products.map(({ name }) => name),
    samples,
  };
}
