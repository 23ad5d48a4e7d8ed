// Layer-wise reconstruction: runs the float model and the quantized one side by side on calibration data, and fits each
// layer's weights and bias so that its output matches the float one. fit-layer.ts does the fitting.
import type { Batch, Dataset } from "../../data/core/dataset.js";
import { cloneModel, type Model, type Node, tensorNamer } from "../../onnx/graph.js";
import { GraphIndex } from "../../onnx/graph-index.js";
import { attentionMaskOf } from "../../onnx/task.js";
import type { FloatTensor, Tensor } from "../../onnx/tensor.js";
import type { Control } from "../../util/control.js";
import { InputError } from "../../util/errors.js";
import { createRandom } from "../../util/random.js";
import type { SequentialFinetune } from "../config/params.js";
import { finetuneOf } from "../config/scheme.js";
import { FORMATS } from "../formats/formats.js";
import { TensorEngine } from "../linalg/matrix.js";
import { lowerSimulation } from "../lowering/lower.js";
import { acceptsBias, type LinearLayer, linearLayer, setBias, setConstant } from "../ops/linear-layer.js";
import type { ConstantPlan } from "../planning/constants.js";
import type { Plan } from "../planning/plan.js";
import { guardedPairs, storeWeight } from "../planning/weights.js";
import { fitLayer, type LayerJob, type Rounding, type Tuned } from "./fit-layer.js";
import type { HessianSource } from "./hessians/hessians.js";
import { tuneFromHessians } from "./hessians/tune-layers.js";
import { matrixDims, PatchSampler } from "./reconstruction/im2col.js";
import { LayerwiseRunner, type RunnerResources, TensorStore } from "./reconstruction/layerwise-runner.js";

interface Resources {
  /** Opens the first `limit` calibration samples. */
  data(limit?: number): Dataset;
  seed: number;
  runtime: string;
  scratch: string;
  control: Control;
}

/** Returns the plan with finetuned weights and corrected biases, if its parameters ask for them. */
export async function refinePlan(plan: Plan, resources: HessianSource): Promise<Plan> {
  const finetune = finetuneOf(plan.params);
  const correctBias = plan.params.bias_correction === true;
  if (!finetune && !correctBias) return plan;
  const constants = [...plan.constants.values()].flat();
  const layers = constants.flatMap(({ layer, job, weight }) => {
    if (!layer) return [];
    const quantParams = FORMATS[weight.dataType].integer && !layer.shared ? weight.quantParams : undefined;
    return [{ name: layer.node.name, quantParams, partners: guardedPairs(job), fixedScales: job.scheme.powerOfTwo }];
  });
  if (layers.length === 0 && !finetune) return plan;
  if (finetune && !layers.some(({ quantParams }) => quantParams)) {
    const integerTables = constants.some(({ weight }) => FORMATS[weight.dataType].integer);
    if (!integerTables && plan.network.layers.size > 0) {
      throw new InputError(`algorithms: ${finetune.method} tunes integer weights, and this scheme has none. Use null.`);
    }
    const warning = `algorithms: ${finetune.method} has no effect, as no Conv, Gemm or MatMul of the main graph has integer weights of its own to tune.`;
    return { ...plan, warnings: [...plan.warnings, warning] };
  }
  const unknown = constants.flatMap(({ layer }) =>
    layer && plan.uninformative.has(layer.node.inputs[0]) ? layer.node.name : [],
  );
  const fitted = layers.filter(({ name }) => !unknown.includes(name));
  if (!finetune || (finetune.method !== "awq" && (finetune.method !== "gptq" || finetune.options.sequential))) {
    return tuneInOrder(plan, { ...resources, layers: fitted, finetune, correctBias });
  }
  const tuned = await tuneFromHessians(plan, finetune, resources);
  return correctBias ? tuneInOrder(tuned, { ...resources, layers: fitted, correctBias }) : tuned;
}

async function tuneInOrder(plan: Plan, request: Omit<TuneRequest, "float" | "simulated">): Promise<Plan> {
  const tuned = await tuneLayers({ ...request, float: plan.network.model, simulated: lowerSimulation(plan) });
  const applyTuning = (constant: ConstantPlan): ConstantPlan => {
    const result = constant.layer && tuned.get(constant.layer.node.name);
    if (!result) return constant;
    const quantParams = { ...constant.weight.quantParams, ...(result.scales && { scales: result.scales }) };
    const weight = result.codes ? storeWeight(constant.job, quantParams, result.codes) : constant.weight;
    return { ...constant, weight, bias: result.bias ?? constant.bias };
  };
  return { ...plan, constants: new Map([...plan.constants].map(([node, list]) => [node, list.map(applyTuning)])) };
}

export interface TuneRequest extends Resources {
  float: Model;
  /** The same graph, with activations rounded and the layers' rounded weights as floats. */
  simulated: Model;
  /** The layers to fit, by node name. A layer without `quantParams` can only have its bias corrected. */
  layers: ({ name: string } & Partial<Rounding>)[];
  finetune?: SequentialFinetune;
  correctBias: boolean;
  /** The bytes of activations to hold in memory. The rest go to files in `scratch`. */
  memoryCap?: number;
}

const MEMORY_CAP = 512 * 2 ** 20;
/** Bias correction only estimates means. With this many samples, their variance is at most 1/64 of the error's. */
const BIAS_SAMPLES = 64;

/** Fits each layer in turn. Its input comes from the model as quantized so far, and its target from the float model. */
export async function tuneLayers(request: TuneRequest): Promise<Map<string, Tuned>> {
  const { finetune, seed, runtime, control } = request;
  const simulated = cloneModel(request.simulated);
  const jobs = jobsOf(request, simulated);
  const results = new Map<string, Tuned>();
  if (jobs.length === 0) return results;
  const fresh = tensorNamer(simulated.graph);
  const tensorStore = new TensorStore(request.memoryCap ?? MEMORY_CAP, request.scratch);
  const engine = new TensorEngine(runtime);
  const sampler = new PatchSampler();
  const resources = { tensorStore, runtime, control };
  const floatRunner = floatOutputRunner(request.float, jobs, resources);
  const layerInputs = jobs.map(({ inSimulation }) => inSimulation.node.inputs[0]);
  const quantizedRunner = new LayerwiseRunner(simulated, layerInputs, resources);
  const step = finetune?.method ?? "bias correction";
  try {
    const sizes = loadBatches(request, [floatRunner, quantizedRunner]);
    const samples = sizes.reduce((sum, { size }) => sum + size, 0);
    for (const [done, job] of jobs.entries()) {
      control.check();
      control.progress(step, done, jobs.length);
      const { layer, inSimulation } = job;
      const [inputs, outputs] = [await quantizedRunner.next(), await floatRunner.next()];
      const batches = sizes.map((size, index) => ({ ...size, input: inputs[index], output: outputs[index] }));
      const context = { engine, control, samples, random: createRandom(seed, "finetune", layer.node.name) };
      const sample = sampler.sample(layer, batches, rowLimit(job), context.random, control);
      const fitted = await fitLayer(job, sample, context);
      if (!fitted) continue;
      const { weight, ...tuned } = fitted;
      setConstant(simulated.graph, inSimulation.node, 1, fresh("weight"), weight);
      if (tuned.bias) setBias(simulated.graph, inSimulation, fresh("bias"), tuned.bias);
      results.set(layer.node.name, tuned);
    }
    control.progress(step, jobs.length, jobs.length);
    return results;
  } finally {
    tensorStore.close();
    await engine.release();
  }
}

/**
 * How many rows a layer is fitted on. Tuning weights takes `perInput` rows per input, within a budget of `maxValues`
 * numbers. Any layer gets up to `cheapRows` rows if they fit in `cheapValues` numbers, and never fewer than `min`.
 */
const ROWS = { perInput: 4, maxValues: 2 ** 25, cheapRows: 4096, cheapValues: 2 ** 20, min: 512 };

function rowLimit({ layer, tuning }: LayerJob): number {
  const [groups, outputs, depth] = matrixDims(layer);
  const valuesPerRow = groups * (depth + outputs);
  const needed = tuning ? Math.min(ROWS.perInput * depth, ROWS.maxValues / valuesPerRow) : 0;
  const cheap = Math.min(ROWS.cheapRows, ROWS.cheapValues / valuesPerRow);
  return Math.floor(Math.max(needed, cheap, ROWS.min));
}

/** A job, with the layer's counterpart in the simulated model. */
type PairedJob = LayerJob & { inSimulation: LinearLayer };

/** The layers that have something to fit, in the order in which they run. */
function jobsOf({ float, layers, finetune, correctBias }: TuneRequest, simulated: Model): PairedJob[] {
  const graphIndex = new GraphIndex(float.graph);
  const requested = new Map(layers.map((layer) => [layer.name, layer]));
  const simulatedNodes = new Map(simulated.graph.nodes.map((node) => [node.name, node]));
  const simulatedNode = ({ name }: Node): Node => simulatedNodes.get(name) as Node;
  return float.graph.nodes.flatMap((node) => {
    const request = requested.get(node.name);
    const layer = request && linearLayer(float.graph, graphIndex, node);
    if (!layer) return [];
    const { quantParams } = request;
    const targeted = finetune?.options.target_op_type.some((op) => op === node.op);
    const tuning = finetune && quantParams && targeted ? { ...request, quantParams, finetune } : undefined;
    const fitsBias = acceptsBias(layer) && (correctBias || tuning?.finetune.options.update_bias === true);
    if (!tuning && !fitsBias) return [];
    const inSimulation = {
      ...layer,
      node: simulatedNode(node),
      bias: layer.bias && { ...layer.bias, node: simulatedNode(layer.bias.node) },
    };
    const rounded = simulated.graph.initializers.get(inSimulation.node.inputs[1]) as FloatTensor;
    return [{ layer, inSimulation, rounded, tuning, fitsBias }];
  });
}

/** A runner for the layers' float outputs. They exclude a bias that is computed, or is not one value per channel. */
function floatOutputRunner(float: Model, jobs: PairedJob[], resources: RunnerResources): LayerwiseRunner {
  const fresh = tensorNamer(float.graph);
  const nodes = [...float.graph.nodes];
  const targets = jobs.map(({ layer: { node, bias, output } }) => {
    if (bias || !node.inputs[2]) return output;
    const product = fresh("product");
    nodes.splice(nodes.indexOf(node), 0, { ...node, name: "", inputs: node.inputs.slice(0, 2), outputs: [product] });
    return product;
  });
  return new LayerwiseRunner({ ...float, graph: { ...float.graph, nodes } }, targets, resources);
}

function loadBatches(
  { float, data, finetune, control }: TuneRequest,
  runners: LayerwiseRunner[],
): (Pick<Batch, "size" | "rows"> & { mask?: Tensor })[] {
  const mask = attentionMaskOf(float.graph.inputs);
  const dataset = data(finetune?.options.data_size ?? BIAS_SAMPLES);
  try {
    return Array.from({ length: dataset.batchCount }, (_, index) => {
      control.check();
      const { feeds, size, rows } = dataset.batch(index);
      for (const runner of runners) runner.addBatch(feeds);
      return { size, rows, mask: mask === undefined ? undefined : feeds[mask] };
    });
  } finally {
    dataset.close();
  }
}
