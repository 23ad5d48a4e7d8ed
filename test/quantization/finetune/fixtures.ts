import { cloneModel, int, ints, type Model, type Node, text } from "../../../src/onnx/graph.js";
import { GraphIndex } from "../../../src/onnx/graph-index.js";
import { elementCount, type FloatTensor, floatTensor, type Tensor } from "../../../src/onnx/tensor.js";
import { type TuneRequest, tuneLayers } from "../../../src/quantization/algorithms/finetune.js";
import type { Tuned } from "../../../src/quantization/algorithms/fit-layer.js";
import { type Finetune, type FinetuneMethod, finetuneSchemas } from "../../../src/quantization/config/params.js";
import {
  dequantize,
  type Granularity,
  type QuantParams,
  quantize,
  scaleDims,
  scaleIndices,
} from "../../../src/quantization/formats/quant-params.js";
import { type LinearLayer, linearLayer, setBias } from "../../../src/quantization/ops/linear-layer.js";
import { UNCONTROLLED } from "../../../src/util/control.js";
import { createRandom } from "../../../src/util/random.js";
import { buildModel, datasetOf, node, randomTensor, runModel, sqnr } from "../../support/models.js";
import { scratchFolder } from "../../support/scratch.js";

export interface Geometry {
  op: string;
  input: number[];
  weight: number[];
  attributes?: Record<string, number | number[] | string>;
}

const conv = (input: number[], weight: number[], attributes = {}) => ({ op: "Conv", input, weight, attributes });
const transposed = (...parts: Parameters<typeof conv>) => ({ ...conv(...parts), op: "ConvTranspose" });

/** Inputs are given without their first axis. */
export const GEOMETRIES: Record<string, Geometry> = {
  "padded Conv": conv([4, 6, 5], [6, 4, 3, 2], { pads: [1, 0, 2, 1] }),
  "strided, dilated Conv": conv([4, 9, 8], [5, 4, 3, 3], { strides: [2, 1], dilations: [1, 2], pads: [1, 1, 1, 1] }),
  "grouped Conv": conv([6, 5, 5], [4, 3, 3, 3], { group: 2 }),
  "depthwise Conv": conv([4, 6, 6], [8, 1, 3, 3], { group: 4, pads: [1, 1, 1, 1] }),
  "1-D Conv": conv([5, 11], [4, 5, 3], { strides: [2] }),
  "3-D Conv": conv([2, 4, 5, 3], [3, 2, 2, 3, 2], { pads: [1, 0, 1, 0, 1, 0] }),
  "SAME_UPPER Conv": conv([3, 6, 7], [4, 3, 3, 4], { auto_pad: "SAME_UPPER", strides: [2, 1] }),
  "SAME_LOWER Conv": conv([3, 6, 7], [4, 3, 3, 4], { auto_pad: "SAME_LOWER", strides: [2, 1] }),
  "VALID Conv": conv([3, 6, 7], [4, 3, 3, 2], { auto_pad: "VALID", strides: [2, 2] }),
  "square ConvTranspose": transposed([4, 4, 3], [4, 4, 3, 3], {
    strides: [2, 2],
    pads: [1, 0, 0, 1],
    output_padding: [1, 0],
  }),
  "grouped ConvTranspose": transposed([6, 4, 4], [6, 2, 2, 3], { group: 2, dilations: [2, 1], strides: [1, 2] }),
  "1-D ConvTranspose": transposed([5, 6], [5, 3, 4], { strides: [2] }),
  "SAME_UPPER ConvTranspose": transposed([4, 4, 4], [4, 2, 3, 4], { auto_pad: "SAME_UPPER", strides: [2, 1] }),
  "SAME_LOWER ConvTranspose": transposed([4, 4, 4], [4, 2, 3, 4], { auto_pad: "SAME_LOWER", strides: [2, 1] }),
  "ConvTranspose with output_shape": transposed([4, 4, 4], [4, 2, 3, 3], { strides: [2, 2], output_shape: [8, 7] }),
  Gemm: { op: "Gemm", input: [12], weight: [12, 5] },
  "transposed Gemm": { op: "Gemm", input: [12], weight: [5, 12], attributes: { transB: 1 } },
  MatMul: { op: "MatMul", input: [2, 3, 12], weight: [12, 7] },
};

export function singleLayer({ op, input, weight, attributes = {} }: Geometry, bias?: Tensor): Model {
  const encoded: Node["attributes"] = {};
  for (const [name, value] of Object.entries(attributes)) {
    encoded[name] = typeof value === "string" ? text(value) : typeof value === "number" ? int(value) : ints(value);
  }
  return buildModel({
    inputs: { x: ["n", ...input] },
    nodes: [node(op, bias ? ["x", "w", "b"] : ["x", "w"], "y", encoded)],
    constants: { w: randomTensor(weight, "w"), ...(bias && { b: bias }) },
  });
}

/** Three layers, with a skip connection around the second. */
export function smallNetwork(): Model {
  const pads = ints([1, 1, 1, 1]);
  return buildModel({
    inputs: { x: ["n", 3, "h", "w"] },
    nodes: [
      node("Conv", ["x", "w1", "b1"], "first", { pads }),
      node("Relu", ["first"], "active"),
      node("Conv", ["active", "w2"], "second", { pads }),
      node("Add", ["second", "active"], "sum"),
      node("Transpose", ["sum"], "last", { perm: ints([0, 2, 3, 1]) }),
      node("MatMul", ["last", "w3"], "third"),
      node("Add", ["b3", "third"], "y"),
    ],
    constants: {
      w1: randomTensor([8, 3, 3, 3], 1, 0.3),
      b1: randomTensor([8], 2),
      w2: randomTensor([8, 8, 3, 3], 3, 0.2),
      w3: randomTensor([8, 5], 4, 0.4),
      b3: randomTensor([5], 5),
    },
  });
}

/** Values that resemble their neighbours, as real activations do. Rounding to nearest is best for independent ones. */
export function smoothTensor(dims: number[], seed: string | number): FloatTensor {
  const { data } = randomTensor(dims, seed);
  for (let at = 1; at < data.length; at++) data[at] = 0.9 * data[at - 1] + 0.4 * data[at];
  return floatTensor(
    data.map((value) => value + 0.5),
    dims,
  );
}

export function layersOf({ graph }: Model): LinearLayer[] {
  return graph.nodes.flatMap((each) => linearLayer(graph, new GraphIndex(graph), each) ?? []);
}

export function quantParamsFor({ weight }: LinearLayer, granularity: Granularity, min = -8, max = 7): QuantParams {
  const scales = new Float32Array(elementCount(scaleDims(weight.dims, granularity)));
  const zeroPoint = min < 0 ? 0 : (max + 1) / 2;
  scaleIndices(weight.dims, granularity).forEach((part, at) => {
    scales[part] = Math.max(scales[part], Math.abs(weight.data[at]) / (max - zeroPoint));
  });
  return { ...granularity, min, max, scales, zeroPoints: new Int32Array(scales.length).fill(zeroPoint) };
}

export function method(name: FinetuneMethod, options: object = {}): Finetune {
  const quick = { gptq: {}, adaround: { num_iterations: 100 }, adaquant: { num_iterations: 60, learning_rate: 0.01 } };
  return { method: name, options: finetuneSchemas[name].parse({ ...quick[name], ...options }) } as Finetune;
}

/** A model with quantization parameters and data. Tests tune it, and run the result in ONNX Runtime. */
export class Case {
  readonly quantParams: Map<string, QuantParams>;

  constructor(
    readonly float: Model,
    readonly batches: Tensor[],
    quantParamsOf = (layer: LinearLayer) => quantParamsFor(layer, { axis: layer.outputAxis }),
  ) {
    this.quantParams = new Map(layersOf(float).map((layer) => [layer.node.name, quantParamsOf(layer)]));
  }

  /** Without results, the weights are rounded to nearest. */
  rounded(results = new Map<string, Tuned>()): Model {
    const model = cloneModel(this.float);
    for (const layer of layersOf(model)) {
      const { name, inputs } = layer.node;
      const quantParams = this.quantParams.get(name) as QuantParams;
      const {
        codes = quantize(layer.weight, quantParams),
        scales = quantParams.scales,
        bias,
      } = results.get(name) ?? {};
      model.graph.initializers.set(inputs[1], dequantize(codes, layer.weight.dims, { ...quantParams, scales }));
      if (bias) setBias(model.graph, layer, `${name}.bias`, bias);
    }
    return model;
  }

  tune(finetune: Finetune | undefined, changes: Partial<TuneRequest> = {}) {
    const size = this.batches[0].dims[0];
    return tuneLayers({
      float: this.float,
      simulated: this.rounded(),
      layers: [...this.quantParams].map(([name, quantParams]) => ({ name, quantParams })),
      data: (limit = Infinity) => datasetOf(this.batches.slice(0, Math.ceil(limit / size)).map((x) => ({ x }))),
      finetune,
      correctBias: false,
      seed: 0,
      runtime: "cpu",
      scratch: scratchFolder(),
      control: UNCONTROLLED,
      ...changes,
    });
  }

  /** The decibels gained over rounding to nearest. */
  async gain(results: Map<string, Tuned>, x: Tensor): Promise<number> {
    const { y } = await runModel(this.float, { x });
    const score = async (model: Model) => sqnr(y, (await runModel(model, { x })).y);
    return (await score(this.rounded(results))) - (await score(this.rounded()));
  }
}

export function networkCase(): Case {
  return new Case(
    smallNetwork(),
    [0, 1, 2].map((seed) => smoothTensor([8, 3, 6, 6], seed)),
  );
}

export const testRandom = () => createRandom("finetune test");
