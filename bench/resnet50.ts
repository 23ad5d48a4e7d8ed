import { join } from "node:path";
import { saveModel } from "../src/onnx/encode.js";
import { int, ints, type Model, type Node } from "../src/onnx/graph.js";
import { elementCount, type Tensor } from "../src/onnx/tensor.js";
import { buildModel, node, randomTensor } from "../test/support/models.js";
import { writeNpz } from "../test/support/npy.js";
import { benchFolder, type Case } from "./suite.js";

const SIDE = 224;
/** Each stage's width and its number of blocks. */
const STAGES = [
  [64, 3],
  [128, 4],
  [256, 6],
  [512, 3],
];

/** ResNet-50's graph (He et al. 2016) with random weights: 25.5 million of them, 102 MB. */
function resNet50(): Model {
  const nodes: Node[] = [];
  const constants: Record<string, Tensor> = {};
  const add = (op: string, inputs: string[], attributes: Node["attributes"] = {}): string => {
    const name = `${op.toLowerCase()}${nodes.length}`;
    nodes.push(node(op, inputs, name, attributes));
    return name;
  };
  const parameters = (dims: number[], gain: number): string[] => {
    const [weight, bias] = [`weight${nodes.length}`, `bias${nodes.length}`];
    constants[weight] = randomTensor(dims, weight, gain * Math.sqrt(2 / elementCount(dims.slice(1))));
    constants[bias] = randomTensor([dims[0]], bias, 0.05);
    return [weight, bias];
  };
  const window = (size: number, stride: number): Node["attributes"] => ({
    kernel_shape: ints([size, size]),
    strides: ints([stride, stride]),
    pads: ints(Array(4).fill(size >> 1)),
  });
  const conv = (input: string, from: number, to: number, size: number, stride = 1, gain = 1): string =>
    add("Conv", [input, ...parameters([to, from, size, size], gain)], window(size, stride));
  const relu = (input: string): string => add("Relu", [input]);

  let [tensor, channels] = [add("MaxPool", [relu(conv("image", 3, 64, 7, 2))], window(3, 2)), 64];
  for (const [width, blocks] of STAGES) {
    for (let block = 0; block < blocks; block++) {
      const stride = block === 0 && width > 64 ? 2 : 1;
      const inner = relu(conv(relu(conv(tensor, channels, width, 1)), width, width, 3, stride));
      // Small residuals keep the activations level, as training would.
      const residual = conv(inner, width, 4 * width, 1, 1, 0.25);
      const shortcut = block === 0 ? conv(tensor, channels, 4 * width, 1, stride) : tensor;
      [tensor, channels] = [relu(add("Add", [residual, shortcut])), 4 * width];
    }
  }
  const pooled = add("Flatten", [add("GlobalAveragePool", [tensor])]);
  add("Gemm", [pooled, ...parameters([1000, channels], 1)], { transB: int(1) });
  return buildModel({ inputs: { image: ["batch", 3, SIDE, SIDE] }, nodes, constants, opset: 17 });
}

/** Writes that model, and 64 images of noise each for calibration and evaluation. */
export function writeResNet50(folder = benchFolder()): Case["keys"] {
  const images = (name: string): string => {
    const { dims, data } = randomTensor([64, 3, SIDE, SIDE], name, 48, 128);
    const pixels = new Uint8Array(Uint8ClampedArray.from(data).buffer);
    return writeNpz(join(folder, `${name}.npz`), { image: { type: "uint8", dims, data: pixels } });
  };
  const model_input = join(folder, "resnet50.onnx");
  saveModel(resNet50(), model_input);
  const preprocess = { scale: 1 / 255, mean: 0.5, std: 0.25 };
  return { model_input, calib_data: images("calib"), eval_data: images("eval"), preprocess, batch_size: 4 };
}
