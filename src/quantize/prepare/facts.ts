import type { Dimension, Model } from "../../onnx/graph.js";
import type { ElementType } from "../../onnx/tensor.js";
import { type Tensors, withSession } from "../../runtime/session.js";

export interface Fact {
  type: ElementType;
  rank?: number;
  /** What shape inference found: unlike a rank seen on one sample, it holds for every input. */
  shape?: Dimension[];
}

export type Facts = Map<string, Fact>;

/** The types that the runtime can hand back as plain numbers. */
export const isNumeric = (type: ElementType): boolean => !/string|bfloat|float8|int4/.test(type);

/** Asks the runtime about each tensor of the main graph and, given a sample, for the model's outputs. */
export async function probe(
  model: Model,
  runtime: string,
  sample?: Tensors,
): Promise<{ facts: Facts; outputs: Tensors }> {
  const { graph } = model;
  const declared = new Set(graph.outputs.map(({ name }) => name));
  const inner = graph.nodes
    .flatMap((node) => (node.op === "Constant" ? [] : node.outputs))
    .filter((name) => name && !declared.has(name));
  const exposed = { ...graph, outputs: [...graph.outputs, ...inner.map((name) => ({ name }))] };
  return withSession({ ...model, graph: exposed }, { runtime, optimize: "disabled" }, async (session) => {
    const facts: Facts = new Map();
    for (const { name, type, shape } of session.outputs) {
      // The runtime reports an unknown rank as a scalar's.
      if (type) facts.set(name, shape?.length ? { type, rank: shape.length, shape } : { type });
    }
    const wanted = [...facts].filter(([name, { type, rank }]) => isNumeric(type) && (declared.has(name) || !rank));
    for (const { name, type, shape } of graph.inputs) if (type) facts.set(name, { type, rank: shape?.length, shape });
    if (!sample || wanted.length === 0) return { facts, outputs: {} };
    const results = await session.run(
      sample,
      wanted.map(([name]) => name),
    );
    for (const [name, fact] of facts) fact.rank = (results[name] ?? sample[name])?.dims.length ?? fact.rank;
    return { facts, outputs: Object.fromEntries(Object.entries(results).filter(([name]) => declared.has(name))) };
  });
}
