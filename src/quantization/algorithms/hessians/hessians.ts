// The factored Hessians of a float model's layer inputs. They are computed once and kept on disk, for every trial and
// thread: rescaling an input's channels only rescales its factor, so one factor serves any equalization or smoothing.

import { mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { Dataset } from "../../../data/core/dataset.js";
import { discard } from "../../../runtime/session.js";
import type { Control } from "../../../util/control.js";
import { hashJson } from "../../../util/hash.js";
import { type StepCache, shardsOf } from "../../../util/step-cache.js";
import { DEFAULT_DAMPING } from "../../config/params.js";
import { TensorEngine } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import type { Network } from "../../ops/network.js";
import { isSpatial } from "../reconstruction/im2col.js";
import type { InputFactor } from "./factor.js";
import { channelShares } from "./factor.js";
import { InputFactorizer, rowsWanted } from "./factorizer.js";
import { type RowFile, RowSampler, readRows } from "./input-rows.js";

export interface HessianSource {
  network: Network;
  /** Identifies the network and its data. */
  key: unknown;
  /** Opens the first `limit` calibration samples. */
  data(limit?: number, batchSize?: number): Dataset;
  cache: StepCache;
  seed: number;
  runtime: string;
  scratch: string;
  control: Control;
}

interface HessianOptions {
  data_size: number;
  damping?: number;
  update_bias: boolean;
}

/** The layers that read the same patches of one tensor, and that agree on whether a bias absorbs the means. */
interface LayerInput {
  layers: LinearLayer[];
  centred: boolean;
}

function layerInputs({ layers }: Network, updateBias: boolean): LayerInput[] {
  const inputs = new Map<string, LayerInput>();
  for (const layer of layers.values()) {
    const { node, weight, bias } = layer;
    if (weight.dims.includes(0)) continue;
    const centred = updateBias && bias !== undefined;
    const key = hashJson([
      node.inputs[0],
      centred,
      isSpatial(layer) && [node.op, weight.dims.slice(2), node.attributes],
    ]);
    inputs.set(key, { centred, layers: [...(inputs.get(key)?.layers ?? []), layer] });
  }
  return [...inputs.values()];
}

class Hessians {
  /** Identifies all the factors. */
  readonly key: string;
  private readonly damping: number;
  private readonly inputs: LayerInput[];
  private readonly inputOf = new Map<string, number>();
  private rowFiles?: RowFile[];

  constructor(
    readonly engine: TensorEngine,
    private readonly source: HessianSource,
    private readonly options: HessianOptions,
  ) {
    this.damping = options.damping ?? DEFAULT_DAMPING;
    this.key = hashJson([source.key, source.seed, options.data_size, this.damping, options.update_bias]);
    this.inputs = layerInputs(source.network, options.update_bias);
    for (const [index, { layers }] of this.inputs.entries()) {
      for (const { node } of layers) this.inputOf.set(node.name, index);
    }
  }

  /** Computes every factor that is not yet on disk, and returns each layer's `channelShares` by its name. */
  async prepare(): Promise<Map<string, Float32Array>> {
    const { cache, control } = this.source;
    const parts = this.inputs.map((_, index) => ({ key: this.key, index }));
    const factorizer = new InputFactorizer(this.engine);
    const shares = await cache.share("shares", parts, control, async ({ index }) => {
      const factor = await this.factorAt(index, factorizer);
      control.progress("hessians", index, parts.length);
      return channelShares(this.inputs[index].layers[0], factor);
    });
    this.removeRows();
    return new Map([...this.inputOf].map(([name, index]) => [name, shares[index]]));
  }

  /** The factor of the named layer's input. Undefined if that input was empty or not finite. */
  async factorOf(name: string): Promise<InputFactor | undefined> {
    const index = this.inputOf.get(name);
    return index === undefined ? undefined : this.factorAt(index, new InputFactorizer(this.engine));
  }

  private async factorAt(index: number, factorizer: InputFactorizer): Promise<InputFactor | undefined> {
    const { cache, control } = this.source;
    const { layers, centred } = this.inputs[index];
    // Each input is a step of its own, so that the cache doesn't evict one to make room for the next.
    const [factor] = await cache.share(`hessian${index}`, [this.key], control, async () => {
      this.rowFiles ??= await this.sampleRows();
      const sample = readRows(this.rowFiles, index, layers[0]);
      const computed = await factorizer.factor(sample, { centred, damping: this.damping });
      discard([{ data: sample.bits }]);
      return computed;
    });
    return factor;
  }

  private async sampleRows(): Promise<RowFile[]> {
    const { network, cache, scratch, control } = this.source;
    const requests = this.inputs.map(({ layers: [layer] }) => ({ layer, limit: rowsWanted(layer) }));
    const sampler = new RowSampler(network, requests, this.source);
    const data = this.source.data(this.options.data_size);
    try {
      mkdirSync(scratch, { recursive: true });
      const shards = shardsOf(data.batchCount);
      const paths = shards.map((_, shard) => join(scratch, `rows-${this.key.slice(0, 16)}-${shard}`));
      return await cache.share("rows", paths, control, (path) =>
        sampler.write(path, data, shards[paths.indexOf(path)]),
      );
    } finally {
      data.close();
      await sampler.release();
    }
  }

  private removeRows(): void {
    for (const { path } of this.rowFiles ?? []) {
      for (const file of [this.source.cache.pathFor("rows", path), path]) rmSync(file, { force: true });
    }
    this.rowFiles = undefined;
  }
}

/** Runs `use` with the Hessians, and frees their engine's sessions however it ends. */
export async function withHessians<Result>(
  source: HessianSource,
  options: HessianOptions,
  use: (hessians: Hessians) => Promise<Result>,
): Promise<Result> {
  const engine = new TensorEngine(source.runtime);
  try {
    return await use(new Hessians(engine, source, options));
  } finally {
    await engine.release();
  }
}
