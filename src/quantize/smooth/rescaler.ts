import { cloneModel, createNode, type Node, removeUnused, tensorNamer, uniqueNamer } from "../../onnx/graph.js";
import { floatTensor } from "../../onnx/tensor.js";
import type { LinearLayer } from "../layer.js";
import { Network } from "../network.js";
import type { Range } from "../statistics/distribution.js";
import type { ChannelProbe } from "../statistics/observe.js";
import { channelDims } from "./absorb.js";

/** Adds per-channel Muls to a copy of a network. */
export class Rescaler {
  /** Its links stay those of the source. */
  readonly network: Network;
  private readonly tensors;
  private readonly rescalers = new Map<string, Range | undefined>();
  private readonly newTensor: (wanted: string) => string;
  private readonly newNode: (wanted: string) => string;

  constructor(source: Network) {
    this.network = new Network(cloneModel(source.model), source.tensors);
    this.tensors = new Map(source.tensors);
    this.newTensor = tensorNamer(source.graph);
    this.newNode = uniqueNamer(source.graph.nodes.map(({ name }) => name));
  }

  /** Multiplies what these layers read. */
  before(readers: readonly LinearLayer[], site: ChannelProbe, factors: Float32Array): void {
    const { nodes } = this.network.graph;
    const output = this.scaledCopyOf(site);
    nodes.splice(nodes.indexOf(readers[0].node), 0, this.mul(site, site.tensor, output, factors));
    for (const { node } of readers) node.inputs[0] = output;
  }

  /** Multiplies what a layer writes. `window` is the part of the Mul's input that matters further on. */
  after({ node }: LinearLayer, site: ChannelProbe, factors: Float32Array, window: Range): void {
    const { nodes } = this.network.graph;
    node.outputs[0] = this.scaledCopyOf(site);
    nodes.splice(nodes.indexOf(node) + 1, 0, this.mul(site, node.outputs[0], site.tensor, factors, window));
  }

  finish(): Network {
    removeUnused(this.network.graph);
    return new Network(this.network.model, this.tensors, this.rescalers);
  }

  private scaledCopyOf({ rank }: ChannelProbe): string {
    const name = this.newTensor("even");
    this.tensors.set(name, { type: "float32", rank });
    return name;
  }

  private mul(site: ChannelProbe, input: string, output: string, factors: Float32Array, window?: Range): Node {
    const constant = this.newTensor("factors");
    this.network.graph.initializers.set(constant, floatTensor(factors, channelDims(site, factors.length)));
    const node = createNode("Mul", [input, constant], [output], {}, this.newNode("smooth"));
    this.rescalers.set(node.name, window);
    return node;
  }
}
