import { createNode, type Node, tensorNamer } from "../onnx/graph.js";
import { elementCount } from "../onnx/tensor.js";
import { parseParams } from "../quantization/config/scheme.js";
import { isDepthwise } from "../quantization/ops/linear-layer.js";
import type { Network } from "../quantization/ops/network.js";
import { operatorSpecOf } from "../quantization/ops/operators.js";
import { withSession } from "../runtime/session.js";
import type { TrialContext } from "../trial/trial-context.js";
import type { Control } from "../util/control.js";
import type { JsonObject } from "../util/json.js";
import { blocksOf, layersOf, noiseTensorsOf } from "./layer-graph.js";
import { roundedToNearest, rulesByNode } from "./variants.js";

export interface LayerOutline {
  name: string;
  op: string;
  /** A label shared by the layers that run on the same kernel, such as "depthwise Conv 3×3". */
  kind: string;
  /** Layers with the same number lie in one block of the graph. */
  block: number;
  /** The multiply-adds (`macs`) and output values (`results`) for one sample. */
  macs: number;
  results: number;
  /** Whether the scheme quantizes the layer's activations, and its weights. */
  activation: boolean;
  weight: boolean;
  /** Whether one of the scheme's per-layer rules matches the layer. */
  ruled: boolean;
}

export interface Outline {
  layers: LayerOutline[];
  /** The types of the quantized arithmetic operators between the layers, such as Add. */
  operators: string[];
  /** Whether noise is measured at the model's outputs, rather than at its last layers. */
  watchesOutputs: boolean;
}

/** Returns the shapes of these tensors on the first evaluation batch. */
async function shapesOf(context: TrialContext, network: Network, tensors: string[]): Promise<Map<string, number[]>> {
  if (tensors.length === 0) return new Map();
  const { graph, model } = network;
  const unique = tensorNamer(graph);
  const readers = tensors.map((tensor) => createNode("Shape", [tensor], [unique("shape")]));
  const outputs = readers.map((node) => ({ name: node.outputs[0] }));
  const shaped = { ...model, graph: { ...graph, nodes: [...graph.nodes, ...readers], outputs } };
  const options = { runtime: context.studyInputs.runtime, optimize: "disabled" } as const;
  const results = await withSession(shaped, options, (session) => session.run(context.evaluation().batch(0).feeds));
  return new Map(
    tensors.map((tensor, at) => [tensor, Array.from(results[outputs[at].name].data as BigInt64Array, Number)]),
  );
}

function kindOf(network: Network, node: Node, results: number): string {
  const layer = network.layers.get(node);
  if (!layer) return node.op === "Gather" ? "table" : `${node.op} of two activations`;
  const kernel = layer.weight.dims.slice(2).join("×");
  const grouping = isDepthwise(layer) ? "depthwise " : layer.groups > 1 ? "grouped " : "";
  return `${grouping}${node.op}${kernel && ` ${kernel}`}${results <= layer.outputChannels ? " on a vector" : ""}`;
}

/** A worker task that lists the layers, what a scheme quantizes in each, and what each costs to run. */
export async function outline(context: TrialContext, given: JsonObject, control: Control): Promise<Outline> {
  const params = parseParams(roundedToNearest(given));
  const { network, placement, constants, kernels } = await context.quantizer.plan(params, control);
  const nodes = layersOf(network);
  const tensors = nodes.flatMap(({ inputs, outputs }) => [inputs[0], outputs[0]]);
  const shapes = await shapesOf(context, network, tensors);
  const { rows } = context.evaluation().batch(0);
  const blockOf = new Map(blocksOf(network, nodes).flatMap((block, at) => block.map((node) => [node, at])));
  const rules = rulesByNode(network.graph, params);
  const layers = nodes.map((node): LayerOutline => {
    const layer = network.layers.get(node);
    const results = elementCount(shapes.get(node.outputs[0]) ?? []) / rows;
    const inner = node.op === "Gather" ? 1 : (shapes.get(node.inputs[0])?.at(-1) ?? 1);
    return {
      name: node.name,
      op: node.op,
      kind: kindOf(network, node, results),
      block: blockOf.get(node) as number,
      macs: results * (layer ? elementCount(layer.weight.dims) / layer.outputChannels : inner),
      results,
      activation: placement.readers.has(node) || kernels.get(node)?.input !== undefined,
      weight: Boolean(constants.get(node)?.length),
      ruled: rules.has(node.name),
    };
  });
  const computing = [...placement.readers].filter((node) => operatorSpecOf(node)?.kind === "arithmetic");
  return {
    layers,
    operators: [...new Set(computing.map(({ op }) => op))],
    watchesOutputs: noiseTensorsOf(network).outputs,
  };
}
