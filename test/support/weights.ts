import { decodeModel } from "../../src/onnx/decode.js";
import { encodeModel } from "../../src/onnx/encode.js";
import { type Attribute, allGraphs, type Graph, type Model, type Node } from "../../src/onnx/graph.js";
import { elementCount } from "../../src/onnx/tensor.js";
import { type Sketch, sketch } from "./sketch.js";

/** How many tensors of this many elements the model stores, in any graph. */
export const copiesOf = ({ graph }: Model, elements: number) =>
  allGraphs(graph)
    .flatMap(({ initializers }) => [...initializers.values()])
    .filter(({ dims }) => elementCount(dims) === elements).length;

export const sizeRatio = (bytes: Uint8Array, source: Model) => bytes.length / encodeModel(source).length;

export const allOps = ({ graph }: Model) => allGraphs(graph).flatMap(({ nodes }) => nodes.map(({ op }) => op));

/** Moves the nodes that `draw` adds into a body. With `own`, its new constants go there too. */
export function body(g: Sketch, inputs: Graph["inputs"], draw: () => string[], own = false): Attribute {
  const [first, outer] = [g.nodes.length, Object.keys(g.constants).length];
  const outputs = draw().map((name) => ({ name }));
  const nodes = g.nodes.splice(first);
  // The sketch numbers its nodes by those that it still has, so the body's get names of their own.
  const prefix = `body${Object.keys(g.constants).length}_`;
  const initializers = new Map(own ? Object.entries(g.constants).slice(outer) : []);
  g.name(0);
  const local = new Set([...nodes.flatMap((node) => node.outputs), ...initializers.keys()]);
  const renamed = (name: string) => (local.has(name) ? prefix + name : name);
  const rename = (graph: Pick<Graph, "nodes" | "outputs">) => {
    for (const output of graph.outputs) output.name = renamed(output.name);
    for (const node of graph.nodes) {
      Object.assign(node, {
        name: renamed(node.name),
        inputs: node.inputs.map(renamed),
        outputs: node.outputs.map(renamed),
      });
      for (const inner of Object.values(node.attributes)) if (inner.kind === "graph") rename(inner.value);
    }
  };
  rename({ nodes, outputs });
  const held = new Map([...initializers].map(([name, tensor]) => [renamed(name), tensor]));
  for (const name of initializers.keys()) g.constants[name] = g.constants[g.name(0)];
  return { kind: "graph", value: { name: "body", nodes, initializers: held, inputs, outputs } };
}

/** Adds a node of ONNX Runtime's own domain, and returns its outputs. */
export function fused(g: Sketch, op: string, inputs: string[], attributes: Node["attributes"] = {}, outputs = 1) {
  const names = g.many(op, inputs, outputs, attributes);
  g.nodes[g.nodes.length - 1].domain = "com.microsoft";
  return names;
}

/** The model is decoded from its bytes, so that the operators' attributes are as they would be read from a file. */
export const fusedModel = (...parts: Parameters<typeof sketch>): Model =>
  decodeModel(encodeModel({ ...sketch(...parts), domains: { "com.microsoft": 1 } }));
