// Tensors of random signs whose size is known only when the graph runs. Each is the outer product of two vectors that
// are fed to the graph, so any two of its first 2^28 elements are uncorrelated, and the seed decides them all.

import type { ValueInfo } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import type { Random } from "../../util/random.js";
import type { GradientWriter } from "./gradient-writer.js";

const LENGTH = 1 << 14;
const SIGNS_PER_DRAW = 16;

function drawSigns(random: Random): Float32Array {
  const signs = new Float32Array(LENGTH);
  for (let at = 0, bits = 0; at < LENGTH; at++, bits >>= 1) {
    if (at % SIGNS_PER_DRAW === 0) bits = random() * 2 ** SIGNS_PER_DRAW;
    signs[at] = bits & 1 ? 1 : -1;
  }
  return signs;
}

export class RandomSigns {
  /** The inputs that the graph needs for the tensors written so far. */
  readonly inputs: ValueInfo[] = [];

  constructor(private readonly w: GradientWriter) {}

  like(tensor: string): string {
    const { w } = this;
    const [row, column] = [w.freshName(), w.freshName()];
    for (const name of [row, column]) this.inputs.push({ name, type: "float32", shape: [LENGTH] });
    const count = w.count(tensor);
    const rows = w.apply("Mod", [w.range(w.plus(w.over(count, [LENGTH]), [1])), [LENGTH]]);
    const product = w.times(w.apply("Unsqueeze", [w.op("Gather", [column, rows]), [1]]), row);
    return w.reshape(w.apply("Slice", [w.flat(product), [0], count]), w.shape(tensor));
  }

  feeds(random: Random): Tensors {
    return Object.fromEntries(this.inputs.map(({ name }) => [name, floatTensor(drawSigns(random))]));
  }
}
