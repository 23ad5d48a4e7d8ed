import { InputError } from "../../common/errors.js";
import { allGraphs, type Dimension, type Model, type ValueInfo } from "../../onnx/graph.js";
import { GraphView } from "../../onnx/layers.js";
import { loadModel, quantizedOperator } from "../../onnx/load.js";
import { elementCount } from "../../onnx/tensor.js";
import { Network } from "../../quantize/network.js";
import { prepareModel } from "../../quantize/prepare/prepare.js";
import { type Rounding, readLayers } from "../../quantize/read-back.js";
import { type Prospects, prospectsOf } from "./prospects.js";

export interface Port {
  name: string;
  type: string | null;
  /** Null when the rank is unknown. Text is a free size. */
  shape: Dimension[] | null;
}

/** A layer of a model that is quantized already. */
export interface QuantizedLayer {
  name: string;
  op: string;
  weight_shape: readonly number[] | null;
  /** Such as "int8 per channel". */
  weight: string | null;
  activation: string;
}

export interface Inspection extends Prospects {
  model: string;
  size_bytes: number;
  opset: number;
  /** Versions of other operator domains. */
  domains: Record<string, number>;
  inputs: Port[];
  outputs: Port[];
  /** As the file has them, the commonest first. */
  operators: Record<string, number>;
  /** The constants, by type. */
  weights: Record<string, { values: number; bytes: number }>;
  already_quantized: boolean;
  quantized_layers: QuantizedLayer[];
  /** Why the model as a whole can't be quantized. */
  problem: string | null;
  warnings: string[];
}

const portOf = ({ name, type, shape }: ValueInfo): Port => ({ name, type: type ?? null, shape: shape ?? null });

function contentsOf({ graph }: Model): Pick<Inspection, "operators" | "weights"> {
  const nodes = allGraphs(graph).flatMap((each) => each.nodes);
  const operators = new Map<string, number>();
  for (const { op, domain } of nodes.filter((node) => node.op !== "Constant")) {
    const name = domain ? `${domain}.${op}` : op;
    operators.set(name, (operators.get(name) ?? 0) + 1);
  }
  const weights: Inspection["weights"] = {};
  for (const { type, dims, data } of [
    ...allGraphs(graph).flatMap((each) => [...each.initializers.values()]),
    ...nodes.flatMap(({ op, attributes: { value } }) =>
      op === "Constant" && value?.kind === "tensor" ? value.value : [],
    ),
  ]) {
    const { values, bytes } = weights[type] ?? { values: 0, bytes: 0 };
    weights[type] = { values: values + elementCount(dims), bytes: bytes + data.byteLength };
  }
  return {
    operators: Object.fromEntries([...operators].sort((a, b) => b[1] - a[1])),
    weights: Object.fromEntries(Object.entries(weights).sort((a, b) => b[1].bytes - a[1].bytes)),
  };
}

function showRounding({ type, granularity, groupSize }: Rounding): string {
  return groupSize ? `${type} in groups of ${groupSize}` : granularity === "Channel" ? `${type} per channel` : type;
}

function quantizedLayers({ graph }: Model): QuantizedLayer[] {
  return readLayers(new GraphView(graph)).map(({ name, node, weights, weight, activation }) => ({
    name,
    op: node.op,
    weight_shape: weights?.dims ?? null,
    weight: weight ? showRounding(weight) : (weights?.type ?? null),
    activation: activation?.type ?? (/^Q|Integer$/.test(node.op) ? "8-bit" : "float"),
  }));
}

async function outlookOf(model: Model): Promise<Partial<Inspection>> {
  if (quantizedOperator(model)) return { already_quantized: true, quantized_layers: quantizedLayers(model) };
  try {
    const prepared = await prepareModel(model, { optimize: true, runtime: "cpu" });
    return { ...(await prospectsOf(new Network(prepared.model, prepared.tensors))), warnings: prepared.warnings };
  } catch (error) {
    if (error instanceof InputError) return { problem: error.message };
    throw error;
  }
}

/** What a model holds, and what can be quantized in it. Needs no data. */
export async function inspectModel(path: string): Promise<Inspection> {
  const { model, sizeBytes } = loadModel(path);
  return {
    model: path,
    size_bytes: sizeBytes,
    opset: model.opset,
    domains: model.domains,
    inputs: model.graph.inputs.map(portOf),
    outputs: model.graph.outputs.map(portOf),
    ...contentsOf(model),
    layers: [],
    other_nodes: [],
    already_quantized: false,
    quantized_layers: [],
    problem: null,
    warnings: [],
    ...(await outlookOf(model)),
  };
}
