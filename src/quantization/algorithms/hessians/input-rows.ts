// Samples what the layers of the float model read, as rows [rows, groups × depth] of the im2col matrix. The rows of a
// large model don't fit in memory together, so one pass writes them to a file, and each input is read back in turn.

import { closeSync, openSync, readSync, writeFileSync } from "node:fs";
import { type Dataset, releaseBatch } from "../../../data/core/dataset.js";
import type { Model } from "../../../onnx/graph.js";
import { GraphWriter } from "../../../onnx/graph-writer.js";
import { attentionMaskOf } from "../../../onnx/task.js";
import type { FloatTensor } from "../../../onnx/tensor.js";
import { bytesOf, floatTensor, numbersOf } from "../../../onnx/tensor.js";
import { createSession, discard, type Session } from "../../../runtime/session.js";
import type { Control } from "../../../util/control.js";
import { createRandom } from "../../../util/random.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import type { Network } from "../../ops/network.js";
import { isSpatial, matrixDims, samplePatches } from "../reconstruction/im2col.js";

/** Where each input's rows lie in a file, as runs of bytes. */
export interface RowFile {
  path: string;
  runs: { start: number; bytes: number }[][];
}

export interface RowRequest {
  layer: LinearLayer;
  /** The most rows to take from all the data. */
  limit: number;
}

export class RowSampler {
  private readonly model: Model;
  /** For each request, the tensor that holds the shape of a convolution's output. */
  private readonly shapes: (string | undefined)[];
  private session?: Session;

  constructor(
    private readonly network: Network,
    private readonly requests: readonly RowRequest[],
    private readonly options: { runtime: string; seed: number; control: Control },
  ) {
    const writer = new GraphWriter(network.graph, network.graph.nodes);
    this.shapes = requests.map(({ layer }) => (isSpatial(layer) ? writer.op("Shape", [layer.output]) : undefined));
    const given = new Set(network.graph.inputs.map(({ name }) => name));
    const read = requests.map(({ layer }) => layer.node.inputs[0]);
    const computed = read.filter((name) => !given.has(name) && !network.isConstant(name));
    const outputs = [...new Set([...computed, ...this.shapes])].flatMap((name) => (name ? [{ name }] : []));
    this.model = writer.finish(network.model, outputs);
  }

  async write(path: string, data: Dataset, batches: readonly number[]): Promise<RowFile> {
    const { runtime, seed, control } = this.options;
    const { inputs, initializers } = this.network.graph;
    const maskName = attentionMaskOf(inputs);
    if (this.model.graph.outputs.length > 0) {
      this.session ??= await createSession(this.model, { runtime, shortLived: true });
    }
    const runs: RowFile["runs"] = this.requests.map(() => []);
    const file = openSync(path, "w");
    try {
      let start = 0;
      for (const index of batches) {
        control.check();
        control.progress("sampling layer inputs", index, data.batchCount);
        const batch = data.batch(index);
        const mask = maskName === undefined ? undefined : batch.feeds[maskName];
        const results = (await this.session?.run(batch.feeds)) ?? {};
        const random = createRandom(seed, "rows", index);
        this.requests.forEach(({ layer, limit }, at) => {
          const [name, shape] = [layer.node.inputs[0], this.shapes[at]];
          const input = results[name] ?? batch.feeds[name] ?? initializers.get(name);
          const dims = shape ? numbersOf(results[shape]) : input.dims.with(-1, layer.outputChannels);
          const count = Math.ceil(limit / data.batchCount);
          const rows = samplePatches(layer, input, { ...batch, mask, output: { dims } }, count, random);
          writeFileSync(file, bytesOf({ data: rows }));
          runs[at].push({ start, bytes: rows.byteLength });
          start += rows.byteLength;
        });
        discard(Object.values(results));
        releaseBatch(batch);
      }
    } finally {
      closeSync(file);
    }
    return { path, runs };
  }

  async release(): Promise<void> {
    await this.session?.release();
  }
}

/** Reads the rows of the request at `index`, as [rows, groups, depth]. */
export function readRows(files: readonly RowFile[], index: number, layer: LinearLayer): FloatTensor {
  const total = files.flatMap(({ runs }) => runs[index]).reduce((sum, { bytes }) => sum + bytes, 0);
  const data = new Float32Array(total / 4);
  let filled = 0;
  for (const { path, runs } of files) {
    const file = openSync(path, "r");
    try {
      for (const { start, bytes } of runs[index]) filled += readSync(file, data, filled, bytes, start);
    } finally {
      closeSync(file);
    }
  }
  const [groups, , depth] = matrixDims(layer);
  return floatTensor(data, [data.length / (groups * depth), groups, depth]);
}
