import { allGraphs, type Graph, isOp, type Node, subgraphsOf } from "../../onnx/graph.js";
import { elementCount, floatTensor, int64Tensor, type Tensor } from "../../onnx/tensor.js";
import { withSession } from "../../runtime/session.js";
import { Editor, editNodes } from "./editor.js";
import { isNumeric } from "./facts.js";
import type { Context } from "./pass.js";

/** Constant nodes, and Identities of constants, become initializers. */
export function liftConstants({ model }: Context): void {
  const lift = (editor: Editor, node: Node): void => {
    const { graph } = editor;
    const value = isOp(node, "Identity") ? graph.initializers.get(node.inputs[0]) : constantValue(node);
    const [output] = node.outputs;
    // A body's outputs have to come from its nodes.
    if (!value || (graph !== model.graph && editor.isOutput(output))) return;
    graph.initializers.set(output, value);
    editor.remove(node, editor.consumers(output)[0]);
  };
  for (const graph of allGraphs(model.graph)) editNodes(graph, lift, model.graph);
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
      return int64Tensor([attribute.value], []);
    case "ints":
      return int64Tensor(attribute.value);
    default:
      return undefined;
  }
}

const RANDOM = /^(Random|Multinomial|Bernoulli|Dropout)/;
/** What these make from a few numbers is stored only up to MOST_GENERATED elements, to keep the file small. */
const GENERATORS = ["ConstantOfShape", "Expand", "Tile", "Range", "EyeLike", "OneHot"];
const MOST_GENERATED = 4096;

/** Has the runtime compute, in one session, whatever depends on constants alone. */
export async function foldConstants({ model, facts, runtime }: Context): Promise<void> {
  const { graph } = model;
  const editor = new Editor(graph);
  const known = new Set(["", ...graph.initializers.keys()]);
  const folded = new Set<Node>();
  const storable = (node: Node, name: string): boolean => {
    const fact = facts.get(name);
    if (!fact || !isNumeric(fact.type)) return false;
    return !isOp(node, ...GENERATORS) || elementCount(fact.shape?.map(Number) ?? [Infinity]) <= MOST_GENERATED;
  };
  for (const node of graph.nodes) {
    if (node.domain || RANDOM.test(node.op) || !node.inputs.every((name) => known.has(name))) continue;
    if (subgraphsOf(node).length > 0 || !node.outputs.every((name) => storable(node, name))) continue;
    folded.add(node);
    for (const name of node.outputs) known.add(name);
  }
  const nodes = [...folded];
  const needed = nodes
    .flatMap((node) => node.outputs)
    .filter((name) => editor.isOutput(name) || editor.consumers(name).some((reader) => !folded.has(reader)));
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
