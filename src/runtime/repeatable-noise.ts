// Replaces a model's random operators by arithmetic on a seed, so that two models can be given the same noise. The
// runtime's own generators can't do that: they keep their state from one run of a session to the next.
//
// The generator is counter-based (Salmon et al. 2011): an element's noise is a polynomial, modulo a prime, of the seed,
// the node's number, the loop iteration and the element's position. It needs only what opset 7 has.

import { constantsOf } from "../onnx/constants.js";
import {
  allGraphs,
  createNode,
  type Graph,
  int,
  isOp,
  listAttribute,
  type Model,
  type Node,
  numberAttribute,
  removeUnused,
  subgraphsOf,
  tensorNamer,
} from "../onnx/graph.js";
import { sortNodes } from "../onnx/graph-index.js";
import {
  ELEMENT_TYPES,
  type ElementType,
  floatTensor,
  int64Tensor,
  type Tensor,
  toFloat16Bits,
} from "../onnx/tensor.js";
import { createRandom } from "../util/random.js";

/** The input that the rewritten model reads its seed from. */
export const NOISE_SEED = "quantsearch/noise_seed";

/** The square of a number below this fits in an int64. */
const PRIME = 2 ** 31 - 1;
export const RANDOM_OPS = [
  "RandomNormal",
  "RandomNormalLike",
  "RandomUniform",
  "RandomUniformLike",
  "Bernoulli",
  "Multinomial",
];
/** About this many values of each input decide a batch's seed. */
const HASHED_VALUES = 1024;

/** A batch's seed. It ignores the inputs' names, order and precision, in which two compared models may differ. */
export function noiseSeedOf(feeds: Record<string, Tensor>): Tensor {
  let seed = 0;
  for (const { type, data } of Object.values(feeds)) {
    const read = type === "float32" || type === "float64" ? toFloat16Bits : Number;
    const step = 2 * Math.floor(data.length / HASHED_VALUES / 2) + 1;
    let hash = data.length;
    for (let at = 0; at < data.length; at += step) hash = Math.imul(hash ^ read(Number(data[at])), 0x01000193);
    seed = (seed + (hash >>> 0)) % PRIME;
  }
  return int64Tensor([seed]);
}

/**
 * Labels each random node by its operator and its place among the others that the outputs need. Quantization keeps
 * those, whereas it may change names.
 */
export function noiseStreamsOf(root: Graph): Map<Node, string> {
  const mayBeRandom = (node: Node): boolean => isOp(node, ...RANDOM_OPS) || (isOp(node, "Dropout") && !!node.inputs[2]);
  const streams = new Map<Node, string>();
  if (!allGraphs(root).some(({ nodes }) => nodes.some(mayBeRandom))) return streams;
  const constants = constantsOf(root);
  const visit = (graph: Graph): void => {
    const needed = { ...graph, initializers: new Map() };
    sortNodes(needed);
    removeUnused(needed);
    for (const node of needed.nodes) {
      subgraphsOf(node).forEach(visit);
      if (!mayBeRandom(node) || constants.get(node.inputs[2])?.data[0] === 0) continue;
      streams.set(node, `${node.op} ${[...streams.keys()].filter(({ op }) => op === node.op).length}`);
    }
  };
  visit(root);
  return streams;
}

interface Settings {
  opset: number;
  streams: ReadonlyMap<Node, string>;
  assumedType: ElementType;
  unique(wanted: string): string;
}

/** A tensor's name, a float32 scalar, or a list of int64. */
type Operand = string | number | number[];

/** Writes a copy of one graph without its random nodes. `seed` names an int64 [1]. */
class NoiseWriter {
  readonly graph: Graph;

  constructor(
    private readonly source: Graph,
    private readonly settings: Settings,
  ) {
    this.graph = { ...source, nodes: [], initializers: new Map(source.initializers) };
  }

  write(seed: string): Graph {
    const { streams } = this.settings;
    const hasNoise = (body: Graph): boolean => allGraphs(body).some(({ nodes }) => nodes.some((n) => streams.has(n)));
    for (const node of this.source.nodes) {
      if (streams.has(node)) this.replace(node, seed);
      else this.graph.nodes.push(subgraphsOf(node).some(hasNoise) ? this.withNewBodies(node, seed) : node);
    }
    return this.graph;
  }

  /** Each iteration gets a seed of its own. A Scan has no counter, so it carries the seed as one more state. */
  private withNewBodies(source: Node, seed: string): Node {
    const { opset, unique } = this.settings;
    const node = { ...source, attributes: { ...source.attributes } };
    for (const [key, attribute] of Object.entries(node.attributes)) {
      if (attribute.kind !== "graph") continue;
      const body = new NoiseWriter(attribute.value, this.settings);
      const { graph } = body;
      let inner = seed;
      if (isOp(node, "Loop")) inner = body.scramble(body.op("Add", [seed, graph.inputs[0].name]));
      else if (isOp(node, "Scan") && opset > 8) {
        const state = unique("seed");
        inner = body.scramble(state);
        graph.inputs = [{ name: state, type: "int64", shape: [1] }, ...graph.inputs];
        graph.outputs = [{ name: inner, type: "int64", shape: [1] }, ...graph.outputs];
        node.inputs = [seed, ...node.inputs];
        node.outputs = [unique("seed"), ...node.outputs];
      }
      node.attributes[key] = { kind: "graph", value: body.write(inner) };
    }
    return node;
  }

  private replace(node: Node, seed: string): void {
    const [[x], [y, mask]] = [node.inputs, node.outputs];
    const shape = x ? this.op("Shape", [x]) : (listAttribute(node, "shape") ?? []);
    const uniform = (draw = 0, dims: Operand = shape): string =>
      this.uniform(dims, seed, `${this.settings.streams.get(node)} ${draw}`);
    const minusLog = (values: string): string => this.op("Neg", [this.op("Log", [values])]);
    const affine = (values: string, scale: number, shift: number): string =>
      this.op("Add", [this.op("Mul", [values, scale]), shift]);
    const finish = (values: string, usual: ElementType = "float32"): void => {
      const to = numberAttribute(node, "dtype", ELEMENT_TYPES[usual].code);
      if (x && usual === "float32" && !node.attributes.dtype) this.castLike(values, x, y);
      else this.op("Cast", [values], { to: int(to) }, y);
    };
    if (node.op.startsWith("RandomUniform")) {
      const [low, high] = [numberAttribute(node, "low", 0), numberAttribute(node, "high", 1)];
      finish(affine(uniform(), high - low, low));
    } else if (node.op.startsWith("RandomNormal")) {
      // The Box–Muller transform.
      const radius = this.op("Sqrt", [this.op("Mul", [minusLog(uniform()), 2])]);
      const normal = this.op("Mul", [radius, this.op("Cos", [this.op("Mul", [uniform(1), 2 * Math.PI])])]);
      finish(affine(normal, numberAttribute(node, "scale", 1), numberAttribute(node, "mean", 0)));
    } else if (node.op === "Bernoulli") {
      // The runtime follows the operator's function body in the specification, which gives 1 with probability 1 − x.
      finish(this.op("Greater", [uniform(), this.cast(x)]));
    } else if (node.op === "Multinomial") {
      // The largest of the logits plus Gumbel noise, [batch, samples, classes], is a draw from their softmax.
      const [batch, classes] = [0, 1].map((axis) => this.op("Gather", [shape, [axis]]));
      const dims = this.op("Concat", [batch, [numberAttribute(node, "sample_size", 1)], classes], { axis: int(0) });
      const logits = this.op("Reshape", [this.cast(x), [0, 1, -1]]);
      const noisy = this.op("Add", [logits, minusLog(minusLog(uniform(0, dims)))]);
      finish(this.op("ArgMax", [noisy], { axis: int(2), keepdims: int(0) }), "int32");
    } else {
      const ratio = this.op("Mul", [this.cast(node.inputs[1] || 0.5), this.cast(node.inputs[2])]);
      const kept = this.op("Greater", [uniform(), ratio], {}, mask || undefined);
      const factors = this.op("Div", [this.cast(kept), this.op("Sub", [1, ratio])]);
      this.op("Mul", [x, this.castLike(factors, x)], {}, y);
    }
  }

  /** Float32 values strictly between 0 and 1. One keeps its value when the last two axes change in length. */
  private uniform(shape: Operand, seed: string, stream: string): string {
    const { opset, unique } = this.settings;
    const random = createRandom("noise", stream);
    const factor = (): number[] => [1 + Math.floor(random() * (PRIME - 1))];
    const padded = this.op("Concat", [[1, 1], shape], { axis: int(0) });
    const rank = this.op("Size", [padded]);
    // The standard Range needs opset 11.
    const limits = [[0], this.op("ReduceProd", [padded]), [1]].map((operand) => this.name(operand));
    let rest = unique("positions");
    this.graph.nodes.push({ ...createNode("Range", limits, [rest]), domain: "com.microsoft" });
    let counter = this.op("Add", [seed, factor()]);
    for (const fromEnd of [1, 2]) {
      const size = this.op("Gather", [padded, this.op("Sub", [rank, [fromEnd]])]);
      const divisor = this.op("Add", [size, this.cast(this.op("Not", [this.cast(size, "bool")]), "int64")]);
      counter = this.op("Add", [counter, this.op("Mul", [this.remainder(rest, divisor), factor()])]);
      rest = this.op("Div", [rest, divisor]);
    }
    counter = this.remainder(this.op("Add", [counter, this.op("Mul", [rest, factor()])]), [PRIME]);
    const bits = this.op("Div", [this.scramble(this.scramble(counter)), [2 ** 8]]);
    const values = this.op("Div", [this.op("Add", [this.cast(bits), 0.5]), 2 ** 23]);
    return this.op("Reshape", [values, shape], opset >= 14 ? { allowzero: int(1) } : {});
  }

  private scramble(x: string): string {
    return this.remainder(this.op("Add", [this.op("Mul", [x, x]), [1234567891]]), [PRIME]);
  }

  private remainder(x: string, divisor: Operand): string {
    return this.op("Sub", [x, this.op("Mul", [this.op("Div", [x, divisor]), divisor])]);
  }

  private cast(x: Operand, type: ElementType = "float32", output?: string): string {
    return this.op("Cast", [x], { to: int(ELEMENT_TYPES[type].code) }, output);
  }

  private castLike(x: string, like: string, output?: string): string {
    const { opset, assumedType } = this.settings;
    return opset >= 15 ? this.op("CastLike", [x, like], {}, output) : this.cast(x, assumedType, output);
  }

  private op(op: string, operands: Operand[], attributes: Node["attributes"] = {}, output?: string): string {
    const inputs = operands.map((operand) => this.name(operand));
    const name = output ?? this.settings.unique(`noise${this.graph.nodes.length}`);
    this.graph.nodes.push(createNode(op, inputs, [name], attributes));
    return name;
  }

  private name(operand: Operand): string {
    if (typeof operand === "string") return operand;
    const name = this.settings.unique(`constant${this.graph.initializers.size}`);
    this.graph.initializers.set(name, typeof operand === "number" ? floatTensor([operand], []) : int64Tensor(operand));
    return name;
  }
}

/** The model with the nodes in `streams` replaced. Before opset 15 a type can't be copied, so `assumedType` is used. */
export function withRepeatableNoise(model: Model, streams: ReadonlyMap<Node, string>, assumedType: ElementType): Model {
  const settings = { opset: model.opset, streams, assumedType, unique: tensorNamer(model.graph) };
  const graph = new NoiseWriter(model.graph, settings).write(NOISE_SEED);
  graph.inputs = [...graph.inputs, { name: NOISE_SEED, type: "int64", shape: [1] }];
  return { ...model, graph, domains: { "com.microsoft": 1, ...model.domains } };
}
