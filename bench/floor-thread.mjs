// One core's share of a study's floor: plain ONNX Runtime, and nothing of quantsearch.

import { parentPort, workerData } from "node:worker_threads";
import ort from "onnxruntime-node";

const { passes, batches, next } = workerData;
const tensorsOf = (feeds) =>
  Object.fromEntries(
    Object.entries(feeds).map(([name, { type, data, dims }]) => [name, new ort.Tensor(type, data, dims)]),
  );

let milliseconds = 0;
for (let at = Atomics.add(next, 0, 1); at < passes.length; at = Atomics.add(next, 0, 1)) {
  const started = performance.now();
  const session = await ort.InferenceSession.create(passes[at].model, { intraOpNumThreads: 1, logSeverityLevel: 4 });
  for (const feeds of batches[passes[at].data]) await session.run(tensorsOf(feeds));
  milliseconds += performance.now() - started;
  await session.release();
}
parentPort.postMessage(milliseconds);
