import { join } from "node:path";
import { floatTensor, type Tensor } from "../../src/onnx/tensor.js";
import { save } from "./classifier.js";
import { buildModel, node, randomTensor } from "./models.js";
import { writeNpz } from "./npy.js";
import { scratchFolder } from "./scratch.js";

const WIDTH = 32;

/**
 * Ten MatMuls of one size, `layer0` to `layer9`, with a Tanh after each. One has a row of huge weights, which stretches
 * every scale of that layer, and which meets an input that is always 0, so the float model does not notice it.
 */
export function plantedModel(sensitive: number) {
  const constants: Record<string, Tensor> = {};
  const nodes = Array.from({ length: 10 }, (_, at) => {
    const { data, dims } = randomTensor([WIDTH, WIDTH], at, 1 / Math.sqrt(WIDTH));
    if (at === sensitive - 1) for (let row = 0; row < WIDTH; row++) data[row * WIDTH] = 0;
    if (at === sensitive) data.fill(8, 0, WIDTH);
    constants[`w${at}`] = floatTensor(data, dims);
    return [
      node("MatMul", [at ? `tanh${at - 1}` : "x", `w${at}`], `layer${at}`),
      node("Tanh", [`layer${at}`], `tanh${at}`),
    ];
  });
  return buildModel({ inputs: { x: ["batch", WIDTH] }, nodes: nodes.flat(), constants });
}

/** The keys of a quick study of a model with that input, in a folder of its own. */
export function plantedStudy(model = plantedModel(6)) {
  const folder = scratchFolder();
  const data = (name: string) => writeNpz(join(folder, `${name}.npz`), { x: randomTensor([128, WIDTH], name) });
  return {
    model_input: save(folder, "float.onnx", model),
    calib_data: data("calib"),
    eval_data: data("eval"),
    batch_size: 32,
    n_jobs: 1,
    plot_results: false,
    output_dir: join(folder, "output"),
  };
}
