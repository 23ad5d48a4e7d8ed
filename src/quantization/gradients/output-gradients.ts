// Measures how much each element of a tensor matters to what the model's task reads. With g the tensor's gradient and e
// a small change of it, (Σ g·e)² is an unbiased estimate of the squared error that e causes there.

import { type Dataset, releaseBatch } from "../../data/core/dataset.js";
import type { ValueInfo } from "../../onnx/graph.js";
import { type FloatTensor, int64Tensor } from "../../onnx/tensor.js";
import { createSession } from "../../runtime/session.js";
import type { Control } from "../../util/control.js";
import { createRandom } from "../../util/random.js";
import type { Network } from "../ops/network.js";
import { writeBackward } from "./backward.js";
import { GradientWriter } from "./gradient-writer.js";
import { RandomSigns } from "./random-signs.js";
import { writeReadout } from "./readout.js";

export interface GradientOptions {
  data: Pick<Dataset, "batchCount" | "batch">;
  seed: number;
  runtime: string;
  control: Control;
}

export interface BatchGradients {
  /** The number of real samples. Gradients are zero for the rows that fill up the batch. */
  size: number;
  /** The squared norm of what the task reads, summed over the batch. */
  signal: number;
  /** The tensors are the consumer's to keep or to `discard`. Two names may share one tensor. */
  values: Map<string, FloatTensor>;
  gradients: Map<string, FloatTensor>;
}

/** Runs a forward and a backward pass for each batch, with a new random projection. The caller closes the dataset. */
export async function* outputGradients(
  network: Network,
  wanted: { values: readonly string[]; gradients: readonly string[] },
  { data, seed, runtime, control }: GradientOptions,
): AsyncGenerator<BatchGradients> {
  const w = new GradientWriter(network.graph, network.tensors);
  const signs = new RandomSigns(w);
  const [size, rows] = [w.freshName(), w.freshName()];
  const { seeds, signal } = writeReadout(w, signs, { size, rows });
  const gradients = writeBackward(w, signs, seeds, wanted.gradients);
  const values = wanted.values.map((name) => (network.graphIndex.producer(name) ? name : w.op("Identity", [name])));
  const outputs = [...new Set([signal, ...values, ...gradients])].map((name) => ({ name }));
  const model = w.finish(network.model, outputs);
  const counts = [size, rows].map((name): ValueInfo => ({ name, type: "int64", shape: [1] }));
  model.graph.inputs = [...model.graph.inputs, ...counts, ...signs.inputs];

  // Optimizing and prepacking would each copy the weights, once for each direction.
  const settings = { disable_prepacking: "1" };
  const session = await createSession(model, { runtime, optimize: "disabled", shortLived: true, settings });
  try {
    for (let index = 0; index < data.batchCount; index++) {
      control.check();
      control.progress("measuring gradients", index, data.batchCount);
      const batch = data.batch(index);
      const results = await session.run({
        ...batch.feeds,
        ...signs.feeds(createRandom("gradients", seed, index)),
        [size]: int64Tensor([batch.size]),
        [rows]: int64Tensor([batch.rows]),
      });
      releaseBatch(batch);
      const read = (tensors: readonly string[], names: string[]): Map<string, FloatTensor> =>
        new Map(tensors.map((tensor, at) => [tensor, results[names[at]] as FloatTensor]));
      yield {
        size: batch.size,
        signal: Number(results[signal].data[0]),
        values: read(wanted.values, values),
        gradients: read(wanted.gradients, gradients),
      };
    }
  } finally {
    await session.release();
  }
}
