import { type Graph, isOp, type Model, type Node, readsOf, subgraphsOf } from "../../onnx/graph.js";
import { GraphIndex } from "../../onnx/graph-index.js";
import type { ElementType } from "../../onnx/tensor.js";
import { type Range, union } from "../statistics/distribution.js";
import { type LinearLayer, linearLayer } from "./linear-layer.js";
import { clampOf, dataInputsOf, operatorSpecOf, sensitiveRangeOf } from "./operators.js";
import { withOuterConstants } from "./scopes.js";

export type TensorTypes = ReadonlyMap<string, { type: ElementType; rank?: number }>;

/** A prepared float model, with the queries that planning makes of it. It is never edited. */
export class Network {
  readonly graph: Graph;
  readonly graphIndex: GraphIndex;
  readonly layers = new Map<Node, LinearLayer>();
  /** The Adds that hold a MatMul's bias. They count as part of that layer, not as operators of their own. */
  readonly biasNodes = new Set<Node>();
  /** A network for each If, Loop and Scan body of this graph. It knows the types of no tensors but the constants. */
  readonly bodies = new Map<Graph, Network>();
  /** The network of the model's main graph. */
  readonly main: Network;

  constructor(
    readonly model: Model,
    readonly tensors: TensorTypes,
    /**
     * The Mul nodes that smoothing added, by name, each with the range of its input that matters, if that is known.
     * They stay float, because rounding their input would undo the smoothing.
     */
    readonly rescalers: ReadonlyMap<string, Range | undefined> = new Map(),
    /** By layer name, what equalization and smoothing together divided each channel of the layer's input by. */
    readonly inputDivisors: ReadonlyMap<string, Float32Array> = new Map(),
    main?: Network,
  ) {
    this.main = main ?? this;
    this.graph = model.graph;
    this.graphIndex = new GraphIndex(this.graph);
    for (const node of this.graph.nodes) {
      const layer = linearLayer(this.graph, this.graphIndex, node);
      if (layer) this.layers.set(node, layer);
      if (layer?.bias && layer.bias.node !== node) this.biasNodes.add(layer.bias.node);
    }
    for (const body of this.graph.nodes.flatMap(subgraphsOf)) {
      const graph = withOuterConstants(body, this.graph);
      this.bodies.set(body, new Network({ ...model, graph }, new Map(), undefined, undefined, this.main));
    }
  }

  /** This network and those of all the bodies nested in it, outermost first. */
  withBodies(): Network[] {
    return [this, ...[...this.bodies.values()].flatMap((body) => body.withBodies())];
  }

  isConstant(tensor: string): boolean {
    return this.graph.initializers.has(tensor);
  }

  isFloat(tensor: string): boolean {
    return (this.graph.initializers.get(tensor) ?? this.tensors.get(tensor))?.type === "float32";
  }

  /** The data inputs of a node that are computed at run time. */
  activationsInto(node: Node): string[] {
    return dataInputsOf(node)
      .map((index) => node.inputs[index])
      .filter((tensor) => !this.isConstant(tensor));
  }

  /** A node's float outputs; for a MatMul with a bias, that of its Add. */
  activationsOutOf(node: Node): string[] {
    const layer = this.layers.get(node);
    return (layer ? [layer.output] : node.outputs).filter((tensor) => this.isFloat(tensor));
  }

  /** The Relu or Clip that alone reads a computed tensor: the two can share one scale. */
  clampAfter(tensor: string): Node | undefined {
    const [producer, reader] = [this.graphIndex.producer(tensor), this.graphIndex.soleConsumer(tensor)];
    const computed =
      producer !== undefined && operatorSpecOf(producer)?.kind !== "move" && !clampOf(this.graph, producer);
    return computed && reader?.inputs[0] === tensor && clampOf(this.graph, reader) ? reader : undefined;
  }

  /** The tensor whose statistics stand for this one's. What a clamp cuts off does not need to be represented. */
  observedAs(tensor: string): string {
    return this.clampAfter(tensor)?.outputs[0] ?? tensor;
  }

  /** The part of a tensor's range that its readers can tell apart, if that is not all of it. */
  windowOf(tensor: string): Range | undefined {
    const windows = this.graphIndex
      .consumers(tensor)
      .map((node) => this.rescalers.get(node.name) ?? sensitiveRangeOf(node));
    const known = windows.length > 0 && !this.graphIndex.isOutput(tensor);
    return known && windows.every((window) => window !== undefined) ? union(windows) : undefined;
  }

  /** Channels are on axis 1 in images, and last in what matrices are multiplied with. */
  layoutOf(tensor: string): { rank: number; channelAxis: number } {
    const neighbours = [this.graphIndex.producer(tensor), ...this.graphIndex.consumers(tensor)];
    const rank = this.tensors.get(tensor)?.rank ?? 0;
    const spatial = neighbours.some((node) => isOp(node, "Conv", "ConvTranspose"));
    const matrix = neighbours.some((node) => isOp(node, "MatMul", "Softmax"));
    return { rank, channelAxis: spatial || (rank > 3 && !matrix) ? 1 : Math.max(0, rank - 1) };
  }

  /** Every tensor whose statistics some scheme could need. */
  observable(): string[] {
    const supported = this.graph.nodes.filter(
      (node) => operatorSpecOf(node) && !this.biasNodes.has(node) && !this.rescalers.has(node.name),
    );
    const tensors = [
      ...supported.flatMap((node) => [...this.activationsInto(node), ...this.activationsOutOf(node)]),
      ...this.graph.outputs.map(({ name }) => name),
    ];
    const floats = tensors.filter((tensor) => this.isFloat(tensor) && !this.isConstant(tensor));
    return [...new Set(floats.map((tensor) => this.observedAs(tensor)))];
  }
}

/** Notes in a network's future `inputDivisors` that a layer's input is divided once more. */
export function noteDivisors(
  inputDivisors: Map<string, Float32Array>,
  { node }: LinearLayer,
  divisors: ArrayLike<number>,
): void {
  const earlier = inputDivisors.get(node.name);
  inputDivisors.set(
    node.name,
    Float32Array.from(divisors, (divisor, channel) => divisor * (earlier?.[channel] ?? 1)),
  );
}

/** The outputs of `sources` and every tensor computed from them, except by way of the operator types in `barriers`. */
export function downstreamOf(graph: Graph, sources: readonly Node[], barriers: string[] = []): Set<string> {
  const [starts, reached] = [new Set(sources), new Set<string>()];
  for (const node of graph.nodes) {
    if (isOp(node, ...barriers)) continue;
    if (!starts.has(node) && !readsOf(node).some((tensor) => reached.has(tensor))) continue;
    for (const tensor of node.outputs) if (tensor) reached.add(tensor);
  }
  return reached;
}
