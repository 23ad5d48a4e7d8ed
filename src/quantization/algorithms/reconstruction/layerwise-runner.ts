import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Model, type Node, readsOf, removeUnused } from "../../../onnx/graph.js";
import { GraphIndex } from "../../../onnx/graph-index.js";
import { bytesOf, type Tensor, tensorFromBytes } from "../../../onnx/tensor.js";
import { createSession, discard, type Session, type Tensors } from "../../../runtime/session.js";
import type { Control } from "../../../util/control.js";

/** The types that the runtime hands out and takes back. Other values, such as sequences, are computed again. */
const PORTABLE = /^(float(32|64)|u?int(8|16|32|64)|bool)$/;

export interface RunnerResources {
  tensorStore: TensorStore;
  runtime: string;
  control: Control;
}

/**
 * Runs a model once over all batches, a segment at a time, holding only the tensors that later goals depend on.
 * The weights of nodes that have not run yet may be changed in between.
 */
export class LayerwiseRunner {
  private readonly graphIndex: GraphIndex;
  private readonly batches: Map<string, StoredTensor>[] = [];
  private held: Set<string>;

  constructor(
    private readonly model: Model,
    /** The tensors that `next` will give, in order. */
    private readonly goals: string[],
    private readonly resources: RunnerResources,
  ) {
    this.graphIndex = new GraphIndex(model.graph);
    this.held = new Set(model.graph.inputs.map(({ name }) => name));
  }

  addBatch(feeds: Tensors): void {
    this.batches.push(
      new Map(Object.entries(feeds).map(([name, tensor]) => [name, this.resources.tensorStore.put(tensor)])),
    );
  }

  /** The next goal's value in each batch, valid until the following call. */
  async next(): Promise<Omit<StoredTensor, "drop">[]> {
    const [goal] = this.goals;
    const constant = this.model.graph.initializers.get(goal);
    if (!constant && !this.held.has(goal)) await this.advance(goal);
    this.goals.shift();
    return this.batches.map(
      (values) => values.get(goal) ?? { ...(constant as Tensor), read: () => constant as Tensor },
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

  private async advance(goal: string): Promise<void> {
    const { tensorStore, control } = this.resources;
    const { session, sources, live } = await this.segmentTo(goal);
    try {
      for (const values of this.batches) {
        control.check();
        const feeds = [...values].flatMap(([name, value]) => (sources.has(name) ? [[name, value.read()]] : []));
        const results = await session.run(Object.fromEntries(feeds));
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

  private async segmentTo(goal: string): Promise<{ session: Session; sources: Set<string>; live: Set<string> }> {
    const { nodes, sources } = this.upstream([goal], this.held);
    const known = new Set([...this.held, ...[...nodes].flatMap(({ outputs }) => outputs.filter(Boolean))]);
    for (;;) {
      const live = this.upstream(this.goals, known).sources;
      const graph = {
        name: "segment",
        nodes: this.model.graph.nodes.filter((node) => nodes.has(node)),
        initializers: new Map(this.model.graph.initializers),
        inputs: [...sources].map((name) => ({ name, type: this.batches[0].get(name)?.type })),
        outputs: [...live].filter((name) => !this.held.has(name)).map((name) => ({ name })),
      };
      removeUnused(graph);
      // Fused into integer kernels, Q/DQ would round the float weights that stand in for the tuned ones.
      const options = { runtime: this.resources.runtime, brief: true, settings: { disable_quant_qdq: "1" } };
      const session = await createSession({ ...this.model, graph }, options);
      const stuck = session.outputs.filter(({ name, type }) => name !== goal && !PORTABLE.test(type ?? ""));
      if (stuck.length === 0) return { session, sources, live };
      await session.release();
      for (const { name } of stuck) known.delete(name);
    }
  }
}

export interface StoredTensor extends Pick<Tensor, "type" | "dims"> {
  read(): Tensor;
  drop(): void;
}

/** Holds tensors in memory up to a cap in bytes, and in files beyond it. */
export class TensorStore {
  private held = 0;
  private files = 0;
  private folder?: string;

  constructor(
    private readonly cap: number,
    private readonly scratch: string,
  ) {}

  /** `free` is called once the tensor is no longer needed in memory. */
  put(tensor: Tensor, free?: (tensors: Tensor[]) => void): StoredTensor {
    const { type, dims } = tensor;
    const bytes = tensor.data.byteLength;
    if (this.held + bytes > this.cap) {
      const path = this.write(tensor);
      free?.([tensor]);
      return this.spilled(type, dims, path);
    }
    this.held += bytes;
    const drop = (): void => {
      this.held -= bytes;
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

  /** A method of its own, so that these closures cannot keep the tensor alive. */
  private spilled(type: Tensor["type"], dims: Tensor["dims"], path: string): StoredTensor {
    return { type, dims, read: () => tensorFromBytes(type, dims, readFileSync(path)), drop: () => rmSync(path) };
  }
}
