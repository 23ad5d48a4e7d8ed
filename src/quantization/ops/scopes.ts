import { type Graph, subgraphsOf } from "../../onnx/graph.js";

/** A view of an If, Loop or Scan body whose initializers include those that it sees of the graphs around it. */
export function withOuterConstants(body: Graph, outer: Graph): Graph {
  const initializers = new Map([...outer.initializers, ...body.initializers]);
  for (const { name } of body.inputs) initializers.delete(name);
  for (const node of body.nodes) for (const name of node.outputs) initializers.delete(name);
  return { ...body, initializers };
}

/** The graph, and such a view of every body nested in it, outermost first. */
export function allScopes(graph: Graph): Graph[] {
  return [graph, ...graph.nodes.flatMap(subgraphsOf).flatMap((body) => allScopes(withOuterConstants(body, graph)))];
}
