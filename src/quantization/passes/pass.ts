import { createNode, type Dimension, type Model, tensorNamer } from "../../onnx/graph.js";
import type { ElementType } from "../../onnx/tensor.js";
import { type Tensors, withSession } from "../../runtime/session.js";

export interface PassContext {
  /** Edited in place. */
  model: Model;
  /** Of the tensors that the model came with. A pass that changes the type of one records that here. */
  tensorInfo: TensorInfoMap;
  runtime: string;
  /** The model had float16 in it, so its constants and outputs are good to three digits only. */
  halfPrecision: boolean;
}

export interface Pass {
  /** Completes "a step that would …" in messages. */
  purpose: string;
  /** Runs only with OptimizeModel, and is left out if it changes the outputs. */
  optional?: true;
  run(context: PassContext): void | Promise<void>;
}

export interface TensorInfo {
  type: ElementType;
  rank?: number;
  /** What shape inference found: unlike a rank seen on one sample, it holds for every input. */
  shape?: Dimension[];
}

export type TensorInfoMap = Map<string, TensorInfo>;

/** The types that the runtime can hand back as plain numbers. */
export const isNumeric = (type: ElementType): boolean => !/string|bfloat|float8|int4/.test(type);

/**
 * Completes what is `known` about the tensors of the main graph and, given a sample, computes the model's outputs.
 * Each tensor that is not known yet is made an output, and a run would keep them all in memory: learn them first.
 */
export async function probe(
  model: Model,
  runtime: string,
  known: TensorInfoMap = new Map(),
  sample?: Tensors,
): Promise<{ tensorInfo: TensorInfoMap; outputs: Tensors }> {
  const { graph } = model;
  const declared = graph.outputs.map(({ name }) => name);
  const computed = graph.nodes.flatMap((node) => (node.op === "Constant" ? [] : node.outputs)).filter(Boolean);
  const tensorInfo: TensorInfoMap = new Map();
  for (const { name, type, shape } of graph.inputs) {
    if (type) tensorInfo.set(name, { type, rank: shape?.length ?? sample?.[name]?.dims.length, shape });
  }
  for (const name of computed) if (known.has(name)) tensorInfo.set(name, { ...(known.get(name) as TensorInfo) });

  const unique = tensorNamer(graph);
  const unranked = computed.filter(
    (name) => sample && tensorInfo.has(name) && tensorInfo.get(name)?.rank === undefined,
  );
  const shapeOf = new Map(unranked.map((name) => [name, unique(`${name}_shape`)]));
  const added = new Set([...computed.filter((name) => !tensorInfo.has(name)), ...shapeOf.values()]);
  for (const name of declared) added.delete(name);
  const exposed = {
    ...graph,
    nodes: [...graph.nodes, ...[...shapeOf].map(([name, shape]) => createNode("Shape", [name], [shape]))],
    outputs: [...graph.outputs, ...[...added].map((name) => ({ name }))],
  };

  return withSession({ ...model, graph: exposed }, { runtime, optimize: "disabled" }, async (session) => {
    const fetches = session.outputs.filter(({ type }) => type && isNumeric(type)).map(({ name }) => name);
    const results = sample && fetches.length > 0 ? await session.run(sample, fetches) : {};
    const shapes = new Set(shapeOf.values());
    for (const { name, type, shape } of session.outputs) {
      if (!type || tensorInfo.has(name) || shapes.has(name)) continue;
      // The runtime reports an unknown rank as a scalar's.
      tensorInfo.set(
        name,
        shape?.length ? { type, rank: shape.length, shape } : { type, rank: results[name]?.dims.length },
      );
    }
    for (const [name, shape] of shapeOf) (tensorInfo.get(name) as TensorInfo).rank = results[shape].data.length;
    return {
      tensorInfo,
      outputs: Object.fromEntries(declared.filter((name) => results[name]).map((name) => [name, results[name]])),
    };
  });
}
