import { join } from "node:path";
import { saveModel } from "../../src/onnx/encode.js";
import { cloneModel, createNode, int, ints, type Model } from "../../src/onnx/graph.js";
import { floatTensor, type Tensor } from "../../src/onnx/tensor.js";
import { buildModel, node, randomTensor } from "./models.js";
import { writeNpz } from "./npy.js";

/** Three Convs, the first with a BatchNorm of unlike channels, and a Gemm. Nodes are named after their outputs. */
export function classifier(): Model {
  const pads = { pads: ints([1, 1, 1, 1]) };
  return buildModel({
    inputs: { x: ["batch", 3, 6, 6] },
    nodes: [
      node("Conv", ["x", "w1"], "conv1", pads),
      node("BatchNormalization", ["conv1", "gain", "shift", "mean", "variance"], "norm"),
      node("Relu", ["norm"], "relu1"),
      node("Conv", ["relu1", "w2", "b2"], "conv2", pads),
      node("Relu", ["conv2"], "relu2"),
      node("Conv", ["relu2", "w3"], "conv3"),
      node("Relu", ["conv3"], "relu3"),
      node("Flatten", ["relu3"], "flat"),
      node("Gemm", ["flat", "w4"], "head", { transB: int(1) }),
    ],
    constants: {
      w1: randomTensor([4, 3, 3, 3], 1, 0.2),
      gain: floatTensor([0.5, 3, 1, 2]),
      shift: floatTensor([0.3, -0.5, 0.2, 1]),
      mean: floatTensor([0.1, 0, -0.2, 0.3]),
      variance: floatTensor([1, 2, 0.5, 1]),
      w2: randomTensor([6, 4, 3, 3], 2, 0.2),
      b2: randomTensor([6], 3, 0.2),
      w3: randomTensor([8, 6, 3, 3], 4, 0.2),
      w4: randomTensor([5, 128], 5, 0.1),
    },
  });
}

/** The same model as another exporter would name it. */
export function renamed(source: Model): Model {
  const model = cloneModel(source);
  const rename = (name: string) => (model.graph.initializers.has(name) ? name : `t_${name}`);
  for (const [at, each] of model.graph.nodes.entries()) {
    Object.assign(each, { name: `n${at}`, inputs: each.inputs.map(rename), outputs: each.outputs.map(rename) });
  }
  for (const port of [...model.graph.inputs, ...model.graph.outputs]) port.name = rename(port.name);
  return model;
}

/**
 * Q/DQ as ONNX Runtime's quantizer writes it: int8 activations with a zero point around every layer that is not in
 * `float`, and weights of ±`largest` with a scale per tensor.
 */
export function foreignQdq(source: Model, largest: number, float: string[]): Model {
  const model = cloneModel(source);
  const { initializers } = model.graph;
  const int8 = (values: ArrayLike<number>, dims: readonly number[]): Tensor => ({
    type: "int8",
    dims,
    data: Int8Array.from(values),
  });
  initializers.set("scale", floatTensor([0.15], [])).set("zero", int8([-9], []));
  const pair = (from: string, to: string) => [
    createNode("QuantizeLinear", [from, "scale", "zero"], [`${to}_codes`]),
    createNode("DequantizeLinear", [`${to}_codes`, "scale", "zero"], [to]),
  ];
  model.graph.nodes = model.graph.nodes.flatMap((layer) => {
    if (!["Conv", "Gemm"].includes(layer.op) || float.includes(layer.name)) return [layer];
    const [input, name, ...bias] = layer.inputs;
    const { data, dims } = initializers.get(name) as Tensor;
    const values = Array.from(data as Float32Array);
    const scale = Math.max(...values.map(Math.abs)) / largest;
    const codes = values.map((value) => Math.round(value / scale));
    initializers.set(name, int8(codes, dims)).set(`${name}_scale`, floatTensor([scale], []));
    return [
      ...pair(input, `${layer.name}_in`),
      createNode("DequantizeLinear", [name, `${name}_scale`], [`${name}_float`]),
      { ...layer, inputs: [`${layer.name}_in`, `${name}_float`, ...bias], outputs: [`${layer.name}_out`] },
      ...pair(`${layer.name}_out`, layer.outputs[0]),
    ];
  });
  return model;
}

/** Returns the path. */
export function save(folder: string, name: string, model: Model) {
  saveModel(model, join(folder, name));
  return join(folder, name);
}

export const SAMPLES = randomTensor([40, 3, 6, 6], "samples");

export function saveSamples(folder: string, more: Record<string, Tensor> = {}, input = "x") {
  return writeNpz(join(folder, `${input}.npz`), { [input]: SAMPLES, ...more });
}
