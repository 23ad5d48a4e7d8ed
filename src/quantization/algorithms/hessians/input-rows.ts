// Samples what the layers of the float model read, as rows [rows, groups × depth] of the im2col matrix. The rows of a
// large model don't fit in memory together, so one pass writes them to a file, and each input is read back in turn.

import { closeSync, openSync, readSync, writeFileSync } from "node:fs";
import { type Dataset, releaseBatch } from "../../../data/core/dataset.js";
import type { Model } from "../../../onnx/graph.js";
import { GraphWriter } from "../../../onnx/graph-writer.js";
import { attentionMaskOf } from "../../../onnx/task.js";
import { bytesOf, numbersOf } from "../../../onnx/tensor.js";
import { createSession, discard, type Session } from "../../../runtime/session.js";
import type { Control } from "../../../util/control.js";
import type { Random } from "../../../util/random.js";
import { createRandom } from "../../../util/random.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import type { Network } from "../../ops/network.js";
import { isSpatial, matrixDims, samplePatches } from "../reconstruction/im2col.js";
import type { BatchFeeds } from "./short-batches.js";
import { shortBatches } from "./short-batches.js";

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
    const { seed, control } = this.options;
    const runs: RowFile["runs"] = this.requests.map(() => []);
    const file = openSync(path, "w");
    try {
      let start = 0;
      for (const index of batches) {
        control.progress("sampling layer inputs", index, data.batchCount);
        const [batch, random] = [data.batch(index), createRandom(seed, "rows", index)];
        for (const part of shortBatches(this.network.graph.inputs, batch)) {
          control.check();
          for (const [at, bits] of (await this.sample(part, part.size / data.samples, random)).entries()) {
            writeFileSync(file, bytesOf({ data: bits }));
            runs[at].push({ start, bytes: bits.byteLength });
            start += bits.byteLength;
            discard([{ data: bits }]);
          }
        }
        releaseBatch(batch);
      }
    } finally {
      closeSync(file);
    }
    return { path, runs };
  }

  /** Runs one batch, and takes from it this share of each request's rows. */
  private async sample(batch: BatchFeeds, share: number, random: Random): Promise<Uint16Array[]> {
    const { inputs, initializers } = this.network.graph;
    // A model whose only layer reads its input has nothing to run.
    if (this.model.graph.outputs.length > 0) {
      this.session ??= await createSession(this.model, { runtime: this.options.runtime, shortLived: true });
    }
    const results = (await this.session?.run(batch.feeds)) ?? {};
    const mask = batch.feeds[attentionMaskOf(inputs) ?? ""];
    const samples = this.requests.map(({ layer, limit }, at) => {
      const [name, shape] = [layer.node.inputs[0], this.shapes[at]];
      const input = results[name] ?? batch.feeds[name] ?? initializers.get(name);
      const dims = shape ? numbersOf(results[shape]) : input.dims.with(-1, layer.outputChannels);
      return samplePatches(layer, input, { ...batch, mask, output: { dims } }, Math.ceil(limit * share), random);
    });
    discard(Object.values(results));
    return samples;
  }

  async release(): Promise<void> {
    await this.session?.release();
  }
}

export interface RowSample {
  /** [rows, groups, depth] in bfloat16, which halves the file. Its rounding noise is far below any useful damping. */
  bits: Uint16Array;
  rows: number;
  groups: number;
  depth: number;
}

/** Reads the rows of the request at `index`. */
export function readRows(files: readonly RowFile[], index: number, layer: LinearLayer): RowSample {
  const total = files.flatMap(({ runs }) => runs[index]).reduce((sum, { bytes }) => sum + bytes, 0);
  const bits = new Uint16Array(total / 2);
  let filled = 0;
  for (const { path, runs } of files) {
    const file = openSync(path, "r");
    try {
      for (const { start, bytes } of runs[index]) filled += readSync(file, bits, filled, bytes, start);
    } finally {
      closeSync(file);
    }
  }
  const [groups, , depth] = matrixDims(layer);
  return { bits, rows: bits.length / (groups * depth), groups, depth };
}
