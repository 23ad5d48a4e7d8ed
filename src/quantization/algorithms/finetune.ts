import type { Batch, Dataset } from "../../data/core/dataset.js";
import { cloneModel, type Model, type Node, tensorNamer } from "../../onnx/graph.js";
import { GraphIndex } from "../../onnx/graph-index.js";
import type { FloatTensor } from "../../onnx/tensor.js";
import type { Control } from "../../util/control.js";
import { InputError } from "../../util/errors.js";
import { createRandom } from "../../util/random.js";
import type { Finetune } from "../config/params.js";
import { finetuneOf } from "../config/scheme.js";
import { FORMATS } from "../formats/formats.js";
import { TensorEngine } from "../linalg/tensor-engine.js";
import { lowerSimulation } from "../lowering/lower.js";
import { acceptsBias, type LinearLayer, linearLayer, setBias, setConstant } from "../ops/linear-layer.js";
import type { ConstantPlan } from "../planning/constants.js";
import type { Plan } from "../planning/plan.js";
import { guardedPairs, storeWeight } from "../planning/weights.js";
import { fitLayer, type LayerJob, type Rounding, type Tuned } from "./fit-layer.js";
import { matrixDims, Sampler } from "./reconstruction/im2col.js";
import { LayerwiseRunner, type RunnerResources, TensorStore } from "./reconstruction/layerwise-runner.js";

interface Resources {
  data(limit?: number): Dataset;
  seed: number;
  runtime: string;
  scratch: string;
  control: Control;
}

/** The plan with finetuned weights and corrected biases, where its parameters ask for them. */
export async function refinePlan(plan: Plan, resources: Resources): Promise<Plan> {
  const finetune = finetuneOf(plan.params);
  const correctBias = plan.params.bias_correction === true;
  if (!finetune && !correctBias) return plan;
  const constants = [...plan.constants.values()].flat();
  const layers = constants.flatMap(({ layer, job, weight }) => {
    if (!layer) return [];
    const quantParams = FORMATS[weight.dataType].integer ? weight.quantParams : undefined;
    return [{ name: layer.node.name, quantParams, partners: guardedPairs(job), fixedScales: job.scheme.powerOfTwo }];
  });
  if (layers.length === 0 && !finetune) return plan;
  if (finetune && !layers.some(({ quantParams }) => quantParams)) {
    const integerTables = constants.some(({ weight }) => FORMATS[weight.dataType].integer);
    if (!integerTables && plan.network.layers.size > 0) {
      throw new InputError(`algorithms: ${finetune.method} tunes integer weights, and this scheme has none. Use null.`);
    }
    const warning = `algorithms: ${finetune.method} has no effect, as no Conv, Gemm or MatMul has integer weights to tune.`;
    return { ...plan, warnings: [...plan.warnings, warning] };
  }
  const { tuneLayers } = await import("./finetune.js");
  const [float, simulated] = [plan.network.model, lowerSimulation(plan)];
  const tuned = await tuneLayers({ ...resources, float, simulated, layers, finetune, correctBias });
  const adopt = (constant: ConstantPlan): ConstantPlan => {
    const result = constant.layer && tuned.get(constant.layer.node.name);
    if (!result) return constant;
    const quantParams = { ...constant.weight.quantParams, ...(result.scales && { scales: result.scales }) };
    const weight = result.codes ? storeWeight(constant.job, quantParams, result.codes) : constant.weight;
    return { ...constant, weight, bias: result.bias ?? constant.bias };
  };
  return { ...plan, constants: new Map([...plan.constants].map(([node, list]) => [node, list.map(adopt)])) };
}

export interface TuneRequest {
  float: Model;
  /** The same graph, with activations rounded and the layers' rounded weights as floats. */
  simulated: Model;
  /** By node name. A layer without a grid can only have its bias corrected. */
  layers: ({ name: string } & Partial<Rounding>)[];
  /** Opens the first `limit` samples. */
  data(limit?: number): Dataset;
  finetune?: Finetune;
  correctBias: boolean;
  seed: number;
  runtime: string;
  scratch: string;
  /** The bytes of activations to hold in memory. The rest go to files in `scratch`. */
  memoryCap?: number;
  control: Control;
}

const MEMORY_CAP = 512 * 2 ** 20;
/** Bias correction alone estimates only means, whose chance error is then at most 1/64 of the layer's own. */
const BIAS_SAMPLES = 64;

/**
 * How many places a layer is fitted at: `perInput` for each input if its weights are tuned, unless that would gather
 * over `mostValues`; and up to `plenty` where they come to no more than `cheapValues`.
 */
const PLACES = { perInput: 4, mostValues: 2 ** 25, plenty: 4096, cheapValues: 2 ** 20, fewest: 512 };

function placeLimit({ layer, tuning }: LayerJob): number {
  const [groups, outputs, depth] = matrixDims(layer);
  const valuesPerPlace = groups * (depth + outputs);
  const needed = tuning ? Math.min(PLACES.perInput * depth, PLACES.mostValues / valuesPerPlace) : 0;
  const cheap = Math.min(PLACES.plenty, PLACES.cheapValues / valuesPerPlace);
  return Math.floor(Math.max(needed, cheap, PLACES.fewest));
}

/** A job, and the same layer in the simulated model. */
type Stop = LayerJob & { twin: LinearLayer };

/** The layers that have something to fit, in the order in which they run. */
function stopsOf({ float, layers, finetune, correctBias }: TuneRequest, simulated: Model): Stop[] {
  const graphIndex = new GraphIndex(float.graph);
  const requested = new Map(layers.map((layer) => [layer.name, layer]));
  const twins = new Map(simulated.graph.nodes.map((node) => [node.name, node]));
  const twinOf = ({ name }: Node): Node => twins.get(name) as Node;
  return float.graph.nodes.flatMap((node) => {
    const request = requested.get(node.name);
    const layer = request && linearLayer(float.graph, graphIndex, node);
    if (!layer) return [];
    const { quantParams } = request;
    const targeted = finetune?.options.target_op_type.some((op) => op === node.op);
    const tuning = finetune && quantParams && targeted ? { ...request, quantParams, finetune } : undefined;
    const fitsBias = acceptsBias(layer) && (correctBias || tuning?.finetune.options.update_bias === true);
    if (!tuning && !fitsBias) return [];
    const twin = { ...layer, node: twinOf(node), bias: layer.bias && { ...layer.bias, node: twinOf(layer.bias.node) } };
    const rounded = simulated.graph.initializers.get(twin.node.inputs[1]) as FloatTensor;
    return [{ layer, twin, rounded, tuning, fitsBias }];
  });
}

/** The walk to the layers' float outputs. A bias that is computed, or is not one value a channel, is left out of them. */
function targetWalk(float: Model, stops: Stop[], resources: RunnerResources): LayerwiseRunner {
  const fresh = tensorNamer(float.graph);
  const nodes = [...float.graph.nodes];
  const goals = stops.map(({ layer: { node, bias, output } }) => {
    if (bias || !node.inputs[2]) return output;
    const product = fresh("product");
    nodes.splice(nodes.indexOf(node), 0, { ...node, name: "", inputs: node.inputs.slice(0, 2), outputs: [product] });
    return product;
  });
  return new LayerwiseRunner({ ...float, graph: { ...float.graph, nodes } }, goals, resources);
}

function loadBatches(
  { data, finetune, control }: TuneRequest,
  walks: LayerwiseRunner[],
): Pick<Batch, "size" | "rows">[] {
  const dataset = data(finetune?.options.data_size ?? BIAS_SAMPLES);
  try {
    return Array.from({ length: dataset.batchCount }, (_, index) => {
      control.check();
      const { feeds, size, rows } = dataset.batch(index);
      for (const walk of walks) walk.addBatch(feeds);
      return { size, rows };
    });
  } finally {
    dataset.close();
  }
}

/** Fits each layer in turn, fed by the model as quantized so far and aimed at the float model's output. */
export async function tuneLayers(request: TuneRequest): Promise<Map<string, Tuned>> {
  const { finetune, seed, runtime, control } = request;
  const simulated = cloneModel(request.simulated);
  const stops = stopsOf(request, simulated);
  const results = new Map<string, Tuned>();
  if (stops.length === 0) return results;
  const fresh = tensorNamer(simulated.graph);
  const [tensorStore, engine] = [
    new TensorStore(request.memoryCap ?? MEMORY_CAP, request.scratch),
    new TensorEngine(runtime),
  ];
  const sampler = new Sampler();
  const resources = { tensorStore, runtime, control };
  const exact = targetWalk(request.float, stops, resources);
  const layerInputs = stops.map(({ twin }) => twin.node.inputs[0]);
  const noisy = new LayerwiseRunner(simulated, layerInputs, resources);
  const step = finetune?.method ?? "bias correction";
  try {
    const sizes = loadBatches(request, [exact, noisy]);
    const samples = sizes.reduce((sum, { size }) => sum + size, 0);
    for (const [done, stop] of stops.entries()) {
      control.check();
      control.progress(step, done, stops.length);
      const { layer, twin } = stop;
      const [inputs, outputs] = [await noisy.next(), await exact.next()];
      const batches = sizes.map((size, index) => ({ ...size, input: inputs[index], output: outputs[index] }));
      const context = { engine, control, samples, random: createRandom(seed, "finetune", layer.node.name) };
      const fitted = await fitLayer(
        stop,
        sampler.sample(layer, batches, placeLimit(stop), context.random, control),
        context,
      );
      if (!fitted) continue;
      const { weight, ...tuned } = fitted;
      setConstant(simulated.graph, twin.node, 1, fresh("weight"), weight);
      if (tuned.bias) setBias(simulated.graph, twin, fresh("bias"), tuned.bias);
      results.set(layer.node.name, tuned);
    }
    control.progress(step, stops.length, stops.length);
    return results;
  } finally {
    tensorStore.close();
    await engine.release();
  }
}
