// Folds SmoothQuant's per-channel factors into the constants before a tensor, so that no Mul has to be added.
import { type Graph, isOp, type Node, numberAttribute, tensorNamer } from "../../onnx/graph.js";
import { GraphIndex } from "../../onnx/graph-index.js";
import { floatTensor, isFloat } from "../../onnx/tensor.js";
import { type LinearLayer, linearLayer, scaleOutputChannels } from "../ops/linear-layer.js";
import type { ChannelProbe } from "../statistics/observers.js";

/** Multiplies each channel of a tensor by a positive factor, by editing the constants that it is computed from. */
type Fold = (factors: Float32Array) => void;

/** These operators commute with scaling: f(s·x) = s·f(x) for s > 0. */
const ELEMENTWISE = ["Relu", "LeakyRelu"];
const POOLS = ["MaxPool", "AveragePool", "GlobalAveragePool", "GlobalMaxPool"];

export function channelAxisOf({ node }: LinearLayer, rank: number): number {
  return isOp(node, "Conv", "ConvTranspose") ? 1 : rank - 1;
}

/** The shape that makes a [channels] vector broadcast along the site's channel axis. */
export function channelDims({ rank, axis }: ChannelProbe, channels: number): number[] {
  return [channels, ...new Array<number>(rank - axis - 1).fill(1)];
}

export class ScaleFolder {
  private readonly graphIndex: GraphIndex;
  private readonly unique: (wanted: string) => string;
  private readonly layersByOutput = new Map<string, LinearLayer>();

  constructor(
    private readonly graph: Graph,
    private readonly pastReshapes: boolean,
  ) {
    this.graphIndex = new GraphIndex(graph);
    this.unique = tensorNamer(graph);
    for (const node of graph.nodes) {
      const layer = linearLayer(graph, this.graphIndex, node);
      if (layer) this.layersByOutput.set(layer.output, layer);
    }
  }

  /** Returns a function that scales the tensor's channels at no run-time cost, if there is a way. */
  find(site: ChannelProbe, channels: number): Fold | undefined {
    const layer = this.layersByOutput.get(site.tensor);
    if (layer) return this.intoLayer(layer, site, channels);
    const node = this.graphIndex.producer(site.tensor);
    if (!node) return undefined;
    const before = (input: number): Fold | undefined => {
      const tensor = node.inputs[input];
      return this.graphIndex.soleConsumer(tensor) ? this.find({ ...site, tensor }, channels) : undefined;
    };
    const constant = (input: number): Fold | undefined => this.intoConstant(node, input, site, channels);
    if (isOp(node, ...ELEMENTWISE) || (isOp(node, ...POOLS) && site.axis === 1)) return before(0);
    if (isOp(node, "Reshape")) return this.pastReshapes ? this.beforeReshape(node, site, channels) : undefined;
    if (isOp(node, "Mul")) return constant(1) ?? constant(0);
    if (node.inputs[0] === node.inputs[1]) return undefined;
    if (isOp(node, "Add", "Sub")) return both(constant(0) ?? before(0), constant(1) ?? before(1));
    const normalizesChannels =
      site.axis === site.rank - 1 && [-1, site.axis].includes(numberAttribute(node, "axis", -1));
    if (!isOp(node, "LayerNormalization") || !normalizesChannels) return undefined;
    return node.inputs[2] ? both(constant(1), constant(2)) : constant(1);
  }

  /** A Reshape between a LayerNorm and a layer of the same width only regroups the rows. */
  private beforeReshape({ inputs: [tensor] }: Node, site: ChannelProbe, channels: number): Fold | undefined {
    const norm = this.graphIndex.producer(tensor);
    if (!norm || !isOp(norm, "LayerNormalization") || !this.graphIndex.soleConsumer(tensor)) return undefined;
    const sameRows = site.axis === site.rank - 1 && numberAttribute(norm, "axis", -1) === -1;
    const sameWidth = String(this.graph.initializers.get(norm.inputs[1])?.dims) === String(channels);
    return sameRows && sameWidth ? this.find({ ...site, tensor }, channels) : undefined;
  }

  private intoLayer(layer: LinearLayer, site: ChannelProbe, channels: number): Fold | undefined {
    const plainBias = layer.bias !== undefined || !layer.node.inputs[2];
    const fits = layer.outputChannels === channels && channelAxisOf(layer, site.rank) === site.axis;
    if (!plainBias || !fits || layer.shared) return undefined;
    return (factors) => scaleOutputChannels(this.graph, layer, factors);
  }

  /** Folds the factors into a constant that is a scalar or has one value per channel. */
  private intoConstant(node: Node, input: number, site: ChannelProbe, channels: number): Fold | undefined {
    const tensor = this.graph.initializers.get(node.inputs[input]);
    if (!isFloat(tensor) || tensor.dims.length > site.rank) return undefined;
    const perChannel = tensor.data.length === channels && tensor.dims.at(site.axis - site.rank) === channels;
    if (!perChannel && tensor.data.length !== 1) return undefined;
    return (factors) => {
      const { data } = this.graph.initializers.get(node.inputs[input]) as typeof tensor;
      const scaled = factors.map((factor, channel) => factor * data[channel % data.length]);
      if (!this.graphIndex.soleConsumer(node.inputs[input])) node.inputs[input] = this.unique(node.inputs[input]);
      this.graph.initializers.set(node.inputs[input], floatTensor(scaled, channelDims(site, channels)));
    };
  }
}

function both(first: Fold | undefined, second: Fold | undefined): Fold | undefined {
  if (!first || !second) return undefined;
  return (factors) => {
    first(factors);
    second(factors);
  };
}
