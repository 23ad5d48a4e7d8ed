import { createNode, int, ints, type Node } from "../../src/onnx/graph.js";
import { ELEMENT_TYPES, type ElementType, floatTensor, int64Tensor, type Tensor } from "../../src/onnx/tensor.js";
import { buildModel, randomTensor } from "./models.js";

/** A tensor's name, a float constant, a list of int64, or any constant. */
type Operand = string | number | number[] | Tensor;

/** Builds a graph from expressions. A node and its output are called `<operator><n>`, such as `Conv0`. */
export class Sketch {
  readonly nodes: Node[] = [];
  readonly constants: Record<string, Tensor> = {};

  op(op: string, operands: Operand[], attributes: Node["attributes"] = {}) {
    return this.many(op, operands, 1, attributes)[0];
  }

  many(op: string, operands: Operand[], count: number, attributes: Node["attributes"] = {}) {
    const name = `${op}${this.nodes.filter((node) => node.op === op).length}`;
    const outputs = Array.from({ length: count }, (_, at) => (at ? `${name}_${at}` : name));
    const inputs = operands.map((operand) => this.name(operand));
    this.nodes.push(createNode(op, inputs, outputs, attributes, name));
    return outputs;
  }

  name(operand: Operand) {
    if (typeof operand === "string") return operand;
    const name = `c${Object.keys(this.constants).length}`;
    if (typeof operand === "number") this.constants[name] = floatTensor([operand], []);
    else this.constants[name] = Array.isArray(operand) ? int64Tensor(operand) : operand;
    return name;
  }

  random(dims: number[], deviation = 1, mean = 0) {
    return this.name(randomTensor(dims, Object.keys(this.constants).length, deviation, mean));
  }

  conv(x: string, from: number, to: number, { size = 3, stride = 1, group = 1 } = {}) {
    const weight = this.random([to, from / group, size, size], Math.sqrt((2 * group) / from) / size);
    const attributes = { pads: ints(Array(4).fill(size >> 1)), strides: ints([stride, stride]), group: int(group) };
    return this.op("Conv", [x, weight, this.random([to], 0.2)], attributes);
  }

  dense(x: string, from: number, to: number) {
    return this.op("Add", [this.op("MatMul", [x, this.random([from, to], from ** -0.5)]), this.random([to], 0.2)]);
  }

  relu(x: string) {
    return this.op("Relu", [x]);
  }

  cast(x: string, type: ElementType) {
    return this.op("Cast", [x], { to: int(ELEMENT_TYPES[type].code) });
  }

  transpose(x: string, ...perm: number[]) {
    return this.op("Transpose", [x], { perm: ints(perm) });
  }

  concat(axis: number, ...parts: Operand[]) {
    return this.op("Concat", parts, { axis: int(axis) });
  }

  layerNorm(x: string, width: number) {
    return this.op("LayerNormalization", [x, this.random([width], 0.2, 1), this.random([width], 0.2)]);
  }
}

/** `draw` returns the model's outputs. */
export function sketch(
  inputs: Parameters<typeof buildModel>[0]["inputs"],
  draw: (g: Sketch) => string | string[],
  opset?: number,
) {
  const g = new Sketch();
  const outputs = [draw(g)].flat();
  return buildModel({ inputs, nodes: g.nodes, constants: g.constants, outputs, opset });
}
