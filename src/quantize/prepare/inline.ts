import { decodeFunction, type LocalFunction } from "../../onnx/functions.js";
import { allGraphs, type Graph, type Model, type Node, subgraphsOf, tensorNamer } from "../../onnx/graph.js";

/** Replaces each call of one of the model's own functions by its nodes, so that its layers can be reached. */
export function inlineFunctions(model: Model): void {
  if (model.functions.length === 0) return;
  const functions = new Map(model.functions.map(decodeFunction).map((each) => [`${each.domain}:${each.name}`, each]));
  const unique = tensorNamer(model.graph);
  const expand = (nodes: Node[], callers: LocalFunction[]): Node[] =>
    nodes.flatMap((node) => {
      for (const graph of subgraphsOf(node)) graph.nodes = expand(graph.nodes, callers);
      const called = functions.get(`${node.domain}:${node.op}`);
      if (!called || callers.includes(called)) return [node];
      return expand(instantiate(called, node, unique), [...callers, called]);
    });
  model.graph.nodes = expand(model.graph.nodes, []);
  model.domains = Object.assign({}, ...[...functions.values()].map(({ domains }) => domains), model.domains);
  model.functions = [];
}

function instantiate(called: LocalFunction, call: Node, unique: (wanted: string) => string): Node[] {
  const body = called.body(call.attributes);
  const prefix = call.name || call.op;
  const names = new Map([
    ["", ""],
    ...body.inputs.map(({ name }, at): [string, string] => [name, call.inputs[at] ?? ""]),
  ]);
  for (const [at, { name }] of body.outputs.entries()) if (call.outputs[at]) names.set(name, call.outputs[at]);
  const rename = (name: string): string => {
    if (!names.has(name)) names.set(name, unique(`${prefix}/${name}`));
    return names.get(name) as string;
  };
  for (const graph of allGraphs(body)) renameTensors(graph, rename);
  for (const node of body.nodes) {
    node.name = `${prefix}/${node.name || node.op}`;
    node.aliases = [call.name, ...call.aliases].filter((name) => name !== "");
  }
  return body.nodes;
}

function renameTensors(graph: Graph, rename: (name: string) => string): void {
  for (const node of graph.nodes) {
    node.inputs = node.inputs.map(rename);
    node.outputs = node.outputs.map(rename);
  }
  for (const info of [...graph.inputs, ...graph.outputs]) info.name = rename(info.name);
  graph.initializers = new Map([...graph.initializers].map(([name, tensor]) => [rename(name), tensor]));
}
