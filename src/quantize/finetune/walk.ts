import type { Control } from "../../common/control.js";
import { type Model, type Node, readsOf, removeUnused } from "../../onnx/graph.js";
import { Links } from "../../onnx/links.js";
import type { Tensor } from "../../onnx/tensor.js";
import { discard } from "../../runtime/discard.js";
import { createSession, type Session, type Tensors } from "../../runtime/session.js";
import type { Shelf, Shelved } from "./shelf.js";

/** The types that the runtime hands out and takes back. Other values, such as sequences, are computed again. */
const PORTABLE = /^(float(32|64)|u?int(8|16|32|64)|bool)$/;

export interface WalkResources {
  shelf: Shelf;
  runtime: string;
  control: Control;
}

/**
 * Runs a model once over all batches, a segment at a time, holding only the tensors that later goals depend on.
 * The weights of nodes that have not run yet may be changed in between.
 */
export class Walk {
  private readonly links: Links;
  private readonly batches: Map<string, Shelved>[] = [];
  private held: Set<string>;

  constructor(
    private readonly model: Model,
    /** The tensors that `next` will give, in order. */
    private readonly goals: string[],
    private readonly resources: WalkResources,
  ) {
    this.links = new Links(model.graph);
    this.held = new Set(model.graph.inputs.map(({ name }) => name));
  }

  addBatch(feeds: Tensors): void {
    this.batches.push(new Map(Object.entries(feeds).map(([name, tensor]) => [name, this.resources.shelf.put(tensor)])));
  }

  /** The next goal's value in each batch, valid until the following call. */
  async next(): Promise<Omit<Shelved, "drop">[]> {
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
      const producer = this.links.producer(name);
      if (known.has(name)) sources.add(name);
      else if (producer) {
        nodes.add(producer);
        for (const read of readsOf(producer)) names.add(read);
      }
    }
    return { nodes, sources };
  }

  private async advance(goal: string): Promise<void> {
    const { shelf, control } = this.resources;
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
        for (const [name, tensor] of Object.entries(results)) values.set(name, shelf.put(tensor, discard));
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
