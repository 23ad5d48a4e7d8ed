import { join } from "node:path";
import { encodeModel } from "../../src/onnx/encode.js";
import type { Model } from "../../src/onnx/graph.js";
import { loadModel } from "../../src/onnx/load.js";
import type { Params } from "../../src/quantization/config/params.js";
import { parseParams } from "../../src/quantization/config/scheme.js";
import { Quantizer } from "../../src/quantization/pipeline.js";
import { type Tensors, withSession } from "../../src/runtime/session.js";
import { UNCONTROLLED } from "../../src/util/control.js";
import { StepCache } from "../../src/util/step-cache.js";
import { datasetOf, randomTensor, runModel, sqnr } from "./models.js";
import { scratchFolder } from "./scratch.js";

/** Per-channel int8 that gives the same results with and without VNNI. */
export const PORTABLE: Params = { weight_params: { quant_granularity: "Channel", reduce_range: "pairs" } };

/** Normal values for every input. Free axes are 8 long. */
export function randomBatches({ graph }: Model, count = 2): Tensors[] {
  const dimsOf = (shape: (number | string)[] = []) => shape.map((size) => (typeof size === "number" ? size : 8));
  return Array.from({ length: count }, (_, batch) =>
    Object.fromEntries(graph.inputs.map(({ name, shape }) => [name, randomTensor(dimsOf(shape), name + batch)])),
  );
}

/** Returns a function that quantizes the model on these batches. Its calls share one cache, as trials do. */
export function quantizerOf(source: Model, batches = randomBatches(source)) {
  const scratch = scratchFolder();
  const { batchCount, samples } = datasetOf(batches);
  const quantizer = new Quantizer({
    identity: "test",
    loadModel: () => source,
    sample: () => batches[0],
    openCalibration: (limit = samples) => datasetOf(batches.slice(0, Math.ceil((limit * batchCount) / samples))),
    seed: 0,
    runtime: "cpu",
    cache: new StepCache({ results: scratch, claims: join(scratch, "claims") }, 0),
    scratch,
  });
  const quantize = async (params: Params = PORTABLE) => {
    const result = await quantizer.quantize(parseParams(params), UNCONTROLLED);
    const bytes = encodeModel(result.model);
    return {
      ...result,
      bytes,
      /** Of the worst output, in dB, with the runtime's default options. */
      sqnr: (feeds = batches[0]) => worstSqnr(source, bytes, feeds),
    };
  };
  const effectiveKey = async (params: object) => quantizer.effectiveKey(parseParams(params), UNCONTROLLED);
  return Object.assign(quantize, { effectiveKey });
}

export function quantized(source: Model, params?: Params, batches?: Tensors[]) {
  return quantizerOf(source, batches)(params);
}

export async function worstSqnr(source: Model, changed: Model | Uint8Array | string, feeds: Tensors) {
  const [exact, actual] = [await runModel(source, feeds), await runModel(changed, feeds)];
  return Math.min(
    ...Object.entries(exact).map(([name, tensor]) => {
      if (String(tensor.dims) !== String(actual[name].dims)) throw new Error(`${name} is [${actual[name].dims}]`);
      return sqnr(tensor, actual[name]);
    }),
  );
}

export const countOf = ({ graph }: Model, op: string) => graph.nodes.filter((node) => node.op === op).length;

/** The graph that the runtime really runs. */
export async function optimized(model: Model | Uint8Array) {
  const path = join(scratchFolder(), "optimized.onnx");
  await withSession(model, { optimize: "extended", saveOptimizedTo: path }, async () => {});
  return loadModel(path).model;
}
