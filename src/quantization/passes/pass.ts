import { createNode, type Dimension, type Model, tensorNamer } from "../../onnx/graph.js";
import { inferTypes } from "../../onnx/infer-types.js";
import type { ElementType } from "../../onnx/tensor.js";
import { type Tensors, withSession } from "../../runtime/session.js";

export interface PassContext {
  /** A pass edits this model in place. */
  model: Model;
  /** Describes the original model's tensors. A pass that changes a tensor's type must update this. */
  tensorInfo: TensorInfoMap;
  runtime: string;
  /** Whether the model used float16, which makes its constants and outputs accurate to only three digits. */
  halfPrecision: boolean;
}

export interface Pass {
  /** What the pass does, worded to follow "the step to" in messages. */
  purpose: string;
  /** An optional pass runs only with OptimizeModel, and is left out if it changes the outputs. */
  optional?: true;
  run(context: PassContext): void | Promise<void>;
}

interface TensorInfo {
  type: ElementType;
  rank?: number;
  /** The shape from shape inference. It holds for every input, whereas `rank` may come from one sample. */
  shape?: Dimension[];
}

export type TensorInfoMap = Map<string, TensorInfo>;

/** Whether the runtime can return tensors of this type as plain numbers. */
export const isNumeric = (type: ElementType): boolean => !/string|bfloat|float8|int4/.test(type);

/**
 * Asks the runtime for the type and rank of the main graph's tensors and, given a sample, for the model's outputs. Each
 * tensor not in `known` becomes an output and would stay in memory during a run, so call this without a sample first.
 */
export async function inferTensorInfo(
  model: Model,
  runtime: string,
  known: TensorInfoMap = new Map(),
  sample?: Tensors,
): Promise<{ tensorInfo: TensorInfoMap; outputs: Tensors }> {
  const { graph } = model;
  const declared = graph.outputs.map(({ name }) => name);
  const computed = graph.nodes.flatMap((node) => (node.op === "Constant" ? [] : node.outputs)).filter(Boolean);
  const tensorInfo: TensorInfoMap = new Map();
  for (const { name, type, shape } of [...graph.inputs, ...(graph.optionalInputs ?? [])]) {
    if (type) tensorInfo.set(name, { type, rank: shape?.length ?? sample?.[name]?.dims.length, shape });
  }
  for (const name of computed) if (known.has(name)) tensorInfo.set(name, { ...(known.get(name) as TensorInfo) });
  // The runtime's JavaScript API refuses a model with an output of such a type, even if it is never fetched.
  for (const [name, type] of inferTypes(graph)) {
    if (type !== "string" && !isNumeric(type) && !graph.initializers.has(name)) tensorInfo.set(name, { type });
  }

  const unique = tensorNamer(graph);
  const lacksRank = (name: string): boolean => {
    const info = tensorInfo.get(name);
    return info !== undefined && info.rank === undefined && isNumeric(info.type);
  };
  const unranked = sample ? computed.filter(lacksRank) : [];
  const shapeOf = new Map(unranked.map((name) => [name, unique(`${name}_shape`)]));
  const added = new Set([...computed.filter((name) => !tensorInfo.has(name)), ...shapeOf.values()]);
  for (const name of declared) added.delete(name);
  const exposed = {
    ...graph,
    nodes: [...graph.nodes, ...[...shapeOf].map(([name, shape]) => createNode("Shape", [name], [shape]))],
    outputs: [...graph.outputs, ...[...added].map((name) => ({ name }))],
  };

  // Packing the weights for the matrix kernels costs more than it saves in a single run.
  const options = {
    runtime,
    optimize: "disabled",
    shortLived: true,
    asGiven: true,
    settings: { disable_prepacking: "1" },
  } as const;
  return withSession({ ...model, graph: exposed }, options, async (session) => {
    const fetches = session.outputs.filter(({ type }) => type && isNumeric(type)).map(({ name }) => name);
    const results = sample && fetches.length > 0 ? await session.run(sample, fetches) : {};
    const shapes = new Set(shapeOf.values());
    for (const { name, type, shape } of session.outputs) {
      if (!type || tensorInfo.has(name) || shapes.has(name)) continue;
      // The runtime reports an empty shape both for a scalar and for an unknown rank.
      if (shape?.length) tensorInfo.set(name, { type, rank: shape.length, shape });
      else tensorInfo.set(name, { type, rank: results[name]?.dims.length });
    }
    for (const [name, shape] of shapeOf) (tensorInfo.get(name) as TensorInfo).rank = results[shape].data.length;
    const outputs = Object.fromEntries(declared.filter((name) => results[name]).map((name) => [name, results[name]]));
    return { tensorInfo, outputs };
  });
}
