import {
  allGraphs,
  createNode,
  type Graph,
  int,
  isOp,
  isOptionalInput,
  type Node,
  tensorNamer,
} from "../../onnx/graph.js";
import { ELEMENT_TYPES, floatTensor, fromFloat16Bits, type Tensor } from "../../onnx/tensor.js";
import type { PassContext } from "./pass.js";

const [FLOAT16, FLOAT32] = [ELEMENT_TYPES.float16.code, ELEMENT_TYPES.float32.code];

/** Converts every float16 tensor to float32. Casts keep the types of the model's own inputs and outputs. */
export function widenFloat16({ model, tensorInfo, halfPrecision }: PassContext): void {
  if (!halfPrecision) return;
  const root = model.graph;
  for (const graph of allGraphs(root)) widenGraph(graph, graph !== root);

  const unique = tensorNamer(root);
  const float16Names = (infos: Graph["inputs"]): string[] =>
    infos.map(({ name }) => name).filter((name) => tensorInfo.get(name)?.type === "float16");
  const inputs = float16Names([...root.inputs, ...(root.optionalInputs ?? [])]);
  const outputs = float16Names(root.outputs).filter((name) => !inputs.includes(name));
  const inside = new Map([...inputs, ...outputs].map((name) => [name, unique(`${name}_float32`)]));
  const rename = (name: string): string => inside.get(name) ?? name;
  for (const node of allGraphs(root).flatMap((graph) => graph.nodes)) {
    node.inputs = node.inputs.map(rename);
    node.outputs = node.outputs.map(rename);
  }
  root.initializers = new Map(
    [...root.initializers].map(([name, tensor]) => [inputs.includes(name) ? name : rename(name), tensor]),
  );
  for (const [name, info] of [...tensorInfo]) {
    if (info.type === "float16") tensorInfo.set(rename(name), { ...info, type: "float32" });
  }
  const cast = (from: string, to: string, type: number): Node => createNode("Cast", [from], [to], { to: int(type) });
  root.nodes = [
    ...inputs.map((name) => cast(name, rename(name), FLOAT32)),
    ...root.nodes,
    ...outputs.map((name) => cast(rename(name), name, FLOAT16)),
  ];
}

function widenGraph(graph: Graph, nested: boolean): void {
  for (const [name, tensor] of graph.initializers) {
    if (!isOptionalInput(graph, name)) graph.initializers.set(name, widened(tensor));
  }
  for (const info of nested ? [...graph.inputs, ...graph.outputs] : []) {
    if (info.type === "float16") Object.assign(info, { type: "float32", opaqueType: undefined });
  }
  for (const node of graph.nodes) {
    const typeAttribute = isOp(node, "Cast") ? "to" : "dtype";
    for (const [key, { kind, value }] of Object.entries(node.attributes)) {
      if (kind === "tensor") node.attributes[key] = { kind, value: widened(value) };
      else if (key === typeAttribute && value === FLOAT16) node.attributes[key] = int(FLOAT32);
    }
  }
}

function widened(tensor: Tensor): Tensor {
  if (tensor.type !== "float16") return tensor;
  const values = new Float32Array(tensor.data.length);
  for (let at = 0; at < values.length; at++) values[at] = fromFloat16Bits(tensor.data[at] as number);
  return floatTensor(values, tensor.dims);
}
