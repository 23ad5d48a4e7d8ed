import { float, int, ints, type Model, text } from "../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../src/onnx/tensor.js";
import type { Tensors } from "../../src/runtime/session.js";
import { createRandom } from "../../src/util/random.js";
import { randomBatches } from "./quantizing.js";
import { type Sketch, sketch } from "./sketch.js";

/* Miniatures of common networks, spelt as their exporters spell them, with random weights. */

interface Example {
  model: Model;
  batches: Tensors[];
}

const withNoise = (model: Model): Example => ({ model, batches: randomBatches(model) });
const pool = { kernel_shape: ints([2, 2]), strides: ints([2, 2]) };
const ids = { type: "int64" as const, shape: ["batch", "tokens"] };

/** The last tokens of most rows are padding. */
export function tokenBatch(tokens: number, rows = 8): Tensors {
  const random = createRandom(tokens);
  const each = (value: (at: number) => number) =>
    int64Tensor(
      Array.from({ length: rows * tokens }, (_, at) => value(at)),
      [rows, tokens],
    );
  return {
    ids: each(() => Math.floor(random() * 50)),
    mask: each((at) => Number(at % tokens < tokens - (Math.floor(at / tokens) % 4))),
  };
}

function attention(g: Sketch, x: string, mask: string) {
  const heads = (...perm: number[]) => g.transpose(g.op("Reshape", [g.dense(x, 16, 16), [0, 0, 2, 8]]), ...perm);
  const scores = g.op("Div", [g.op("MatMul", [heads(0, 2, 1, 3), heads(0, 2, 3, 1)]), Math.sqrt(8)]);
  const mixed = g.op("MatMul", [g.op("Softmax", [g.op("Add", [scores, mask])], { axis: int(-1) }), heads(0, 2, 1, 3)]);
  return g.dense(g.op("Reshape", [g.transpose(mixed, 0, 2, 1, 3), [0, 0, 16]]), 16, 16);
}

function bert(): Example {
  const model = sketch(
    { ids, mask: ids },
    (g) => {
      const length = g.op("Gather", [g.op("Shape", ["ids"]), [1]]);
      const positions = g.op("Gather", [g.random([32, 16]), g.op("Slice", [[...Array(32).keys()], [0], length])]);
      let x = g.layerNorm(g.op("Add", [g.op("Gather", [g.random([50, 16]), "ids"]), positions]), 16);
      const mask = g.op("Mul", [g.op("Sub", [1, g.cast(g.op("Unsqueeze", ["mask", [1, 2]]), "float32")]), -3.4028e38]);
      for (let block = 0; block < 2; block++) {
        x = g.layerNorm(g.op("Add", [attention(g, x, mask), x]), 16);
        const wide = g.dense(x, 16, 32);
        const gate = g.op("Add", [g.op("Erf", [g.op("Div", [wide, Math.SQRT2])]), 1]);
        x = g.layerNorm(g.op("Add", [g.dense(g.op("Mul", [g.op("Mul", [wide, gate]), 0.5]), 32, 16), x]), 16);
      }
      const first = g.op("Gather", [x, int64Tensor([0], [])], { axis: int(1) });
      return [x, g.dense(g.op("Tanh", [g.dense(first, 16, 16)]), 16, 3)];
    },
    17,
  );
  return { model, batches: [tokenBatch(12), tokenBatch(7)] };
}

/** As YOLO: SiLU, a split block, two heads, and one output of boxes in pixels and scores. */
function detector(): Example {
  const model = sketch(
    { x: ["batch", 3, 16, 16] },
    (g) => {
      const silu = (x: string) => g.op("Mul", [x, g.op("Sigmoid", [x])]);
      const [a, b] = g.many("Split", [silu(g.conv("x", 3, 16, { stride: 2 })), [8, 8]], 2, { axis: int(1) });
      const fine = silu(g.conv(g.concat(1, a, b, g.op("Add", [b, silu(g.conv(b, 8, 8))])), 24, 8, { size: 1 }));
      const coarse = silu(g.conv(g.op("MaxPool", [fine], pool), 8, 8));
      const head = (x: string) => g.op("Reshape", [g.concat(1, g.conv(x, 8, 4), g.conv(x, 8, 3)), [0, 7, -1]]);
      const [boxes, logits] = g.many("Split", [g.concat(2, head(fine), head(coarse)), [4, 3]], 2, { axis: int(1) });
      const pixels = g.op("Mul", [g.op("Add", [boxes, g.random([1, 4, 80], 5, 20)]), g.random([1, 80], 1, 16)]);
      return g.concat(1, pixels, g.op("Sigmoid", [logits]));
    },
    13,
  );
  return withNoise(model);
}

/** Its second upsampling works out its size in floats, as PyTorch's interpolate does. */
function unet(): Example {
  const model = sketch(
    { x: ["batch", 3, 16, 16] },
    (g) => {
      const top = g.relu(g.conv("x", 3, 8));
      const middle = g.relu(g.conv(g.op("MaxPool", [top], pool), 8, 8));
      const bottom = g.relu(g.conv(g.op("MaxPool", [middle], pool), 8, 16));
      const up = g.op("ConvTranspose", [bottom, g.random([16, 8, 2, 2], 0.2), g.random([8], 0.2)], pool);
      const joined = g.relu(g.conv(g.concat(1, middle, up), 16, 8));
      const sizes = g.op("Mul", [g.cast(g.op("Shape", [joined]), "float32"), floatTensor([1, 1, 2, 2])]);
      const resized = g.op("Resize", [joined, "", "", g.cast(g.op("Floor", [sizes]), "int64")], {
        mode: text("linear"),
      });
      return g.op("Sigmoid", [g.conv(g.relu(g.conv(g.concat(1, top, resized), 16, 8)), 8, 2, { size: 1 })]);
    },
    13,
  );
  return withNoise(model);
}

/** As TensorFlow exports MobileNetV3: channels last, Relu6, squeeze and excitation, and a Softmax. */
function mobilenet(): Example {
  const model = sketch(
    { x: ["batch", 8, 8, 3] },
    (g) => {
      const relu6 = (x: string) => g.op("Clip", [x, 0, 6]);
      const stem = g.op("HardSwish", [
        g.conv(g.transpose(g.op("Sub", [g.op("Mul", ["x", 0.5]), 0.1]), 0, 3, 1, 2), 3, 8),
      ]);
      const deep = relu6(g.conv(relu6(g.conv(stem, 8, 16, { size: 1 })), 16, 16, { group: 16 }));
      const squeezed = g.relu(g.conv(g.op("GlobalAveragePool", [deep]), 16, 8, { size: 1 }));
      const gate = g.op("HardSigmoid", [g.conv(squeezed, 8, 16, { size: 1 })], { alpha: float(1 / 6) });
      const block = g.op("Add", [stem, g.conv(g.op("Mul", [deep, gate]), 16, 8, { size: 1 })]);
      return g.op("Softmax", [g.dense(g.op("Squeeze", [g.op("GlobalAveragePool", [block]), [2, 3]]), 8, 5)]);
    },
    15,
  );
  return withNoise(model);
}

/** A text recogniser: Convs, a bidirectional LSTM, and a class for each step. */
function recurrent(): Example {
  const model = sketch(
    { x: ["batch", 1, 4, 12] },
    (g) => {
      const features = g.op("LeakyRelu", [g.conv(g.op("AveragePool", [g.relu(g.conv("x", 1, 8))], pool), 8, 8)]);
      const steps = g.transpose(g.op("Reshape", [features, [0, 16, 6]]), 2, 0, 1);
      const weights = [g.random([2, 32, 16], 0.2), g.random([2, 32, 8], 0.2), g.random([2, 64], 0.1)];
      const states = g.op("LSTM", [steps, ...weights], { hidden_size: int(8), direction: text("bidirectional") });
      return g.dense(g.op("Reshape", [g.transpose(states, 2, 0, 1, 3), [0, 0, 16]]), 16, 10);
    },
    11,
  );
  return withNoise(model);
}

export const ARCHITECTURES = { bert, detector, unet, mobilenet, recurrent };
