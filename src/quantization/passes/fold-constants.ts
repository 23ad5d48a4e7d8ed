import {
  allGraphs,
  exactIntegers,
  type Graph,
  isOp,
  isOptionalInput,
  type Node,
  numberAttribute,
  subgraphsOf,
} from "../../onnx/graph.js";
import { editNodes, GraphEditor } from "../../onnx/graph-index.js";
import {
  ELEMENT_TYPES,
  type ElementType,
  elementCount,
  floatTensor,
  int64Tensor,
  type Tensor,
} from "../../onnx/tensor.js";
import { withSession } from "../../runtime/session.js";
import { isNumeric, type PassContext, type TensorInfoMap } from "./pass.js";

/** Turns Constant nodes, and Identity nodes that read a constant, into initializers. */
export function liftConstants({ model }: PassContext): void {
  const lift = (editor: GraphEditor, node: Node): void => {
    const { graph } = editor;
    const value = isOp(node, "Identity") ? fixedValue(graph, node.inputs[0]) : constantValue(node);
    const [output] = node.outputs;
    // A subgraph's outputs must be produced by its nodes, so those nodes stay.
    if (!value || (graph !== model.graph && editor.isOutput(output))) return;
    graph.initializers.set(output, value);
    editor.remove(node, editor.consumers(output)[0]);
  };
  for (const graph of allGraphs(model.graph)) editNodes(graph, lift, model.graph);
}

function fixedValue(graph: Graph, name: string): Tensor | undefined {
  return isOptionalInput(graph, name) ? undefined : graph.initializers.get(name);
}

function constantValue(node: Node): Tensor | undefined {
  const [attribute] = isOp(node, "Constant") ? Object.values(node.attributes) : [];
  switch (attribute?.kind) {
    case "tensor":
      return attribute.value;
    case "float":
      return floatTensor([attribute.value], []);
    case "floats":
      return floatTensor(attribute.value);
    case "int":
    case "ints":
      return int64Tensor(exactIntegers(attribute) as bigint[], attribute.kind === "int" ? [] : undefined);
    default:
      return undefined;
  }
}

const RANDOM = /^(Random|Multinomial|Bernoulli|Dropout)/;
/** These operators can make a large tensor from a few numbers. Only small results are folded, to keep files small. */
const GENERATORS = ["ConstantOfShape", "Expand", "Tile", "Range", "EyeLike", "OneHot"];
const MAX_GENERATED_ELEMENTS = 4096;

/** Replaces the nodes that depend only on constants by their results, which one runtime session computes. */
export async function foldConstants({ model, tensorInfo, runtime }: PassContext): Promise<void> {
  const { graph } = model;
  const editor = new GraphEditor(graph);
  const known = new Set(["", ...[...graph.initializers.keys()].filter((name) => fixedValue(graph, name))]);
  const folded = new Set<Node>();
  const storable = (node: Node, name: string): boolean => {
    const info = tensorInfo.get(name);
    if (!info) return false;
    return !isOp(node, ...GENERATORS) || elementCount(info.shape?.map(Number) ?? [Infinity]) <= MAX_GENERATED_ELEMENTS;
  };
  for (const node of graph.nodes) {
    if (node.domain || RANDOM.test(node.op) || !node.inputs.every((name) => known.has(name))) continue;
    if (subgraphsOf(node).length > 0 || !node.outputs.every((name) => storable(node, name))) continue;
    folded.add(node);
    for (const name of node.outputs) known.add(name);
  }
  const isNeeded = (name: string): boolean =>
    editor.isOutput(name) || editor.consumers(name).some((reader) => !folded.has(reader));
  // The runtime can't return a type such as bfloat16, so such a tensor is folded only on the way to another.
  const returnable = (name: string): boolean => isNumeric(tensorInfo.get(name)?.type as ElementType);
  for (const node of [...folded].reverse()) {
    if (node.outputs.some((name) => isNeeded(name) && !returnable(name))) folded.delete(node);
  }
  const nodes = [...folded];
  const needed = nodes.flatMap((node) => node.outputs).filter(isNeeded);
  if (needed.length === 0) return;
  const read = new Set(nodes.flatMap((node) => node.inputs));
  const initializers = new Map([...graph.initializers].filter(([name]) => read.has(name)));
  const part: Graph = { name: "constants", nodes, initializers, inputs: [], outputs: needed.map((name) => ({ name })) };
  const values = await withSession({ ...model, graph: part }, { runtime, optimize: "disabled" }, (session) =>
    session.run({}),
  );
  for (const [name, value] of Object.entries(values)) graph.initializers.set(name, value);
  for (const node of nodes) editor.remove(node, node.outputs.flatMap((name) => editor.consumers(name))[0]);
  editor.finish();
}

const IDENTITY_ELEMENTS = new Map(Object.entries({ Add: 0, Sub: 0, Mul: 1, Div: 1 }));

/** Removes Identity, Dropout, Casts to the type that a tensor already has, and arithmetic such as x · 1. */
export function removeNoOps({ model, tensorInfo }: PassContext): void {
  editNodes(model.graph, (editor, node) => {
    if (!isNoOp(editor, tensorInfo, node)) return;
    const [[input], [output]] = [node.inputs, node.outputs];
    const [producer, readers] = [editor.producer(input), editor.consumers(output)];
    if (!editor.isOutput(output) && readers.every((reader) => subgraphsOf(reader).length === 0)) {
      for (const reader of readers) {
        const inputs = reader.inputs.map((name) => (name === output ? input : name));
        editor.setInputs(reader, inputs);
      }
      editor.remove(node, producer ?? readers[0]);
    } else if (producer?.outputs[0] === input && editor.soleConsumer(input)) editor.mergeIntoProducer(node, producer);
  });
}

function isNoOp(editor: GraphEditor, tensorInfo: TensorInfoMap, node: Node): boolean {
  if (isOptionalInput(editor.graph, node.inputs[0])) return false;
  const neutral = node.domain === "" ? IDENTITY_ELEMENTS.get(node.op) : undefined;
  if (neutral !== undefined) {
    const constant = editor.floats(node.inputs[1]);
    const fits = constant?.data.length === 1 && constant.dims.length <= (tensorInfo.get(node.inputs[0])?.rank ?? 0);
    return fits && constant.data[0] === neutral;
  }
  if (isOp(node, "Cast")) {
    const type = tensorInfo.get(node.inputs[0])?.type;
    return type !== undefined && ELEMENT_TYPES[type].code === numberAttribute(node, "to", 0);
  }
  if (!isOp(node, "Dropout")) return isOp(node, "Identity");
  const [training, mask = ""] = [node.inputs[2], node.outputs[1]];
  const inference = !training || editor.graph.initializers.get(training)?.data[0] === 0;
  return inference && editor.consumers(mask).length === 0 && !editor.isOutput(mask);
}
