import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Model, type Node, readsOf, removeUnused } from "../../../onnx/graph.js";
import { GraphIndex } from "../../../onnx/graph-index.js";
import { bytesOf, type Tensor, tensorFromBytes } from "../../../onnx/tensor.js";
import { NOISE_SEED, noiseSeedOf } from "../../../runtime/repeatable-noise.js";
import { createSession, discard, type Session, type Tensors } from "../../../runtime/session.js";
import type { Control } from "../../../util/control.js";

/** The types that can pass from one session to the next. Other values, such as sequences, are computed again. */
const STORABLE_TYPE = /^(float(32|64)|u?int(8|16|32|64)|bool)$/;

export interface RunnerResources {
  tensorStore: TensorStore;
  runtime: string;
  control: Control;
}

/**
 * Runs a model once over all batches, one segment at a time, and holds only the tensors that later targets depend on.
 * The caller may change the weights of nodes that have not run yet.
 */
export class LayerwiseRunner {
  private readonly graphIndex: GraphIndex;
  private readonly batches: Map<string, StoredTensor>[] = [];
  private readonly noiseSeeds: Tensor[] = [];
  private held: Set<string>;

  constructor(
    private readonly model: Model,
    /** The tensors that `next` will give, in order. */
    private readonly targets: string[],
    private readonly resources: RunnerResources,
  ) {
    this.graphIndex = new GraphIndex(model.graph);
    this.held = new Set(model.graph.inputs.map(({ name }) => name));
  }

  addBatch(feeds: Tensors): void {
    this.noiseSeeds.push(noiseSeedOf(feeds));
    this.batches.push(
      new Map(Object.entries(feeds).map(([name, tensor]) => [name, this.resources.tensorStore.put(tensor)])),
    );
  }

  /** Returns the next target's value in each batch. The values are valid until the following call. */
  async next(): Promise<Omit<StoredTensor, "drop">[]> {
    const [target] = this.targets;
    const constant = this.model.graph.initializers.get(target);
    if (!constant && !this.held.has(target)) await this.advance(target);
    this.targets.shift();
    return this.batches.map(
      (values) => values.get(target) ?? { ...(constant as Tensor), read: () => constant as Tensor },
    );
  }

  /** The nodes between `known` tensors and `wanted` ones, and the known tensors that they start from. */
  private upstream(wanted: string[], known: Set<string>): { nodes: Set<Node>; sources: Set<string> } {
    const [nodes, sources, names] = [new Set<Node>(), new Set<string>(), new Set(wanted)];
    for (const name of names) {
      const producer = this.graphIndex.producer(name);
      if (known.has(name)) sources.add(name);
      else if (producer) {
        nodes.add(producer);
        for (const read of readsOf(producer)) names.add(read);
      }
    }
    return { nodes, sources };
  }

  private async advance(target: string): Promise<void> {
    const { tensorStore, control } = this.resources;
    const { session, sources, live } = await this.segmentTo(target);
    try {
      for (const [index, values] of this.batches.entries()) {
        control.check();
        const feeds = [...values].flatMap(([name, value]) => (sources.has(name) ? [[name, value.read()]] : []));
        const results = await session.run({ ...Object.fromEntries(feeds), [NOISE_SEED]: this.noiseSeeds[index] });
        for (const [name, value] of values) {
          if (live.has(name)) continue;
          value.drop();
          values.delete(name);
        }
        for (const [name, tensor] of Object.entries(results)) values.set(name, tensorStore.put(tensor, discard));
      }
      this.held = live;
    } finally {
      await session.release();
    }
  }

  private async segmentTo(target: string): Promise<{ session: Session; sources: Set<string>; live: Set<string> }> {
    const { nodes, sources } = this.upstream([target], this.held);
    const known = new Set([...this.held, ...[...nodes].flatMap(({ outputs }) => outputs.filter(Boolean))]);
    for (;;) {
      const live = this.upstream(this.targets, known).sources;
      const graph = {
        name: "segment",
        nodes: this.model.graph.nodes.filter((node) => nodes.has(node)),
        initializers: new Map(this.model.graph.initializers),
        inputs: [...sources].map((name) => ({ name, type: this.batches[0].get(name)?.type })),
        outputs: [...live].filter((name) => !this.held.has(name)).map((name) => ({ name })),
      };
      removeUnused(graph);
      // Q/DQ fusion is off, because integer kernels would round the simulation's float weights again.
      const options = { runtime: this.resources.runtime, shortLived: true, settings: { disable_quant_qdq: "1" } };
      const session = await createSession({ ...this.model, graph }, { ...options, partOf: this.model.graph });
      const unstorable = session.outputs.filter(({ name, type }) => name !== target && !STORABLE_TYPE.test(type ?? ""));
      if (unstorable.length === 0) return { session, sources, live };
      await session.release();
      for (const { name } of unstorable) known.delete(name);
    }
  }
}

interface StoredTensor extends Pick<Tensor, "type" | "dims"> {
  read(): Tensor;
  drop(): void;
}

/** Holds tensors in memory up to a cap in bytes, and in files beyond it. */
export class TensorStore {
  private bytesHeld = 0;
  private files = 0;
  private folder?: string;

  constructor(
    private readonly maxBytes: number,
    private readonly scratch: string,
  ) {}

  /** `free` is called once the tensor is no longer needed in memory. */
  put(tensor: Tensor, free?: (tensors: Tensor[]) => void): StoredTensor {
    const { type, dims } = tensor;
    const bytes = tensor.data.byteLength;
    if (this.bytesHeld + bytes > this.maxBytes) {
      const path = this.write(tensor);
      free?.([tensor]);
      return this.spilled(type, dims, path);
    }
    this.bytesHeld += bytes;
    const drop = (): void => {
      this.bytesHeld -= bytes;
      free?.([tensor]);
    };
    return { type, dims, read: () => tensor, drop };
  }

  close(): void {
    if (this.folder) rmSync(this.folder, { recursive: true, force: true });
  }

  private write(tensor: Tensor): string {
    if (!this.folder) {
      mkdirSync(this.scratch, { recursive: true });
      this.folder = mkdtempSync(join(this.scratch, "finetune-"));
    }
    const path = join(this.folder, String(this.files++));
    writeFileSync(path, bytesOf(tensor));
    return path;
  }

  /** This is a separate method so that its closures cannot keep the tensor in memory. */
  private spilled(type: Tensor["type"], dims: Tensor["dims"], path: string): StoredTensor {
    return { type, dims, read: () => tensorFromBytes(type, dims, readFileSync(path)), drop: () => rmSync(path) };
  }
}
