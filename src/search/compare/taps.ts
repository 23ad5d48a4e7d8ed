import { createNode, isOp, type Model, type Node, tensorNamer } from "../../onnx/graph.js";
import { type FoundLayer, GraphView } from "../../onnx/layers.js";
import { isFloat } from "../../onnx/tensor.js";
import { codesOf } from "../../quantize/read-back.js";

/** Where a layer's result can be read. */
export interface Tap {
  /** The operator's own output. */
  raw: string;
  /** After the BatchNorm, bias and constant factors that follow it, which another model may have folded in. */
  settled: string;
  /** An operator that writes 8-bit codes does the work of any Relu or Clip after it: its values lie within these. */
  bounds?: [number, number];
}

/** For operators that write codes, the input that is their scale; the zero point is next. */
const OUTPUT_SCALES = new Map([
  ["QLinearConv", 6],
  ["QLinearMatMul", 6],
  ["QGemm", 7],
]);

/** A model whose layers' results can be made outputs. */
export class TappedModel {
  readonly layers: FoundLayer[];
  private readonly view: GraphView;
  private readonly unique: (wanted: string) => string;
  private readonly added: Node[] = [];
  private readonly exposed = new Set<string>();

  constructor(private readonly source: Model) {
    this.view = new GraphView(source.graph);
    this.layers = this.view.layers();
    this.unique = tensorNamer(source.graph);
  }

  tap({ node }: FoundLayer): Tap {
    const tap = this.tapCodes(node) ?? this.tapFloats(node);
    this.exposed.add(tap.raw).add(tap.settled);
    return tap;
  }

  /** With every tap so far as an output. */
  model(): Model {
    const { graph } = this.source;
    const more = [...this.exposed].filter((name) => !this.view.isOutput(name)).map((name) => ({ name }));
    const outputs = [...graph.outputs, ...more];
    return { ...this.source, graph: { ...graph, nodes: [...graph.nodes, ...this.added], outputs } };
  }

  private tapCodes({ op, inputs, outputs }: Node): Tap | undefined {
    const [scaleName, zeroName] = inputs.slice(OUTPUT_SCALES.get(op) ?? inputs.length);
    const [scale, zero] = [scaleName, zeroName].map((name) => this.view.stored(name));
    if (!isFloat(scale) || !zero) return undefined;
    const raw = this.unique("tap");
    this.added.push(createNode("DequantizeLinear", [outputs[0], scaleName, zeroName], [raw]));
    const lowest = (zero.type === "int8" ? -128 : 0) - codesOf(zero)[0];
    return { raw, settled: raw, bounds: [lowest * scale.data[0], (lowest + 255) * scale.data[0]] };
  }

  private tapFloats(node: Node): Tap {
    const { view } = this;
    let [raw] = node.outputs;
    // An integer product means something only once it is converted and scaled.
    for (const op of node.op.endsWith("Integer") ? ["Cast", "Mul"] : []) {
      const next = view.soleConsumer(raw);
      if (next?.op === op) [raw] = next.outputs;
    }
    let settled = raw;
    for (let next = view.soleConsumer(raw); next; next = view.soleConsumer(settled)) {
      const arithmetic = isOp(next, "Add", "Mul") || (isOp(next, "Sub", "Div") && next.inputs[0] === settled);
      if (!isOp(next, "BatchNormalization") && !(arithmetic && next.inputs.some((name) => view.stored(name)))) break;
      [settled] = next.outputs;
    }
    return { raw, settled };
  }
}
