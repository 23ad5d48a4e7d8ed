import { int, listAttribute, numberAttribute, text, textAttribute } from "../../onnx/attributes.js";
import { allGraphs, createNode, type Graph, type Node, tensorNamer } from "../../onnx/graph.js";
import { floatTensor, int64Tensor, numbersOf, type Tensor } from "../../onnx/tensor.js";
import type { Facts } from "./facts.js";
import type { Context } from "./pass.js";

/** The first with Q/DQ for 4-bit and 16-bit integers and for blocks. */
const TARGET_OPSET = 21;

const REDUCTIONS = ["L1", "L2", "LogSum", "LogSumExp", "Max", "Mean", "Min", "Prod", "SumSquare"];

/** [the opset that changed them, operators, how to convert one], oldest first. */
const CHANGES: [number, string[], (site: Site) => void][] = [
  [9, ["BatchNormalization"], (site) => site.drop("spatial")],
  [9, ["Upsample"], (site) => site.moveToInput("scales", 1, floatTensor)],
  [10, ["Slice"], (site) => site.moveToInputs("starts", "ends", "axes")],
  [10, ["TopK"], (site) => site.moveToInputs("k")],
  [11, ["Upsample", "Resize"], convertResize],
  [11, ["Clip"], convertClip],
  [11, ["Pad"], convertPad],
  [11, ["Scatter"], (site) => site.rename("ScatterElements")],
  [12, ["Dropout"], (site) => site.drop("ratio")],
  [13, ["Resize"], dropEmptyInputs],
  [13, ["Squeeze", "Unsqueeze", "ReduceSum"], (site) => site.moveToInputs("axes")],
  [13, ["Split"], (site) => site.moveToInputs("split")],
  [13, ["Softmax", "LogSoftmax", "Hardmax"], convertSoftmax],
  [16, ["RoiAlign"], convertRoiAlign],
  [18, REDUCTIONS.map((name) => `Reduce${name}`), (site) => site.moveToInputs("axes")],
  [18, ["Split"], countEqualParts],
  [20, ["GridSample"], convertGridSample],
  [20, ["DFT"], convertFourier],
  [21, ["GroupNormalization"], convertGroupNormalization],
];

export function upgradeOpset({ model, facts }: Context): void {
  const changes = CHANGES.filter(([opset]) => opset > model.opset);
  const unique = tensorNamer(model.graph);
  for (const graph of allGraphs(model.graph)) {
    graph.nodes = graph.nodes.flatMap((node) => {
      const site = new Site(node, graph, facts, unique);
      for (const [, ops, convert] of changes) if (node.domain === "" && ops.includes(node.op)) convert(site);
      return [...site.before, node, ...site.after];
    });
  }
  model.opset = Math.max(model.opset, TARGET_OPSET);
}

/** A node that is being converted, and the nodes that it needs around it. */
class Site {
  readonly before: Node[] = [];
  readonly after: Node[] = [];

  constructor(
    readonly node: Node,
    readonly graph: Graph,
    readonly facts: Facts,
    private readonly unique: (wanted: string) => string,
  ) {}

  tensorName(role: string): string {
    return this.unique(`${this.node.outputs[0]}_${role}`);
  }

  drop(attribute: string): void {
    delete this.node.attributes[attribute];
  }

  rename(op: string): void {
    Object.assign(this.node, { op, originalOp: this.node.op });
  }

  /** Adds a node ahead of this one, and returns its output. */
  compute(op: string, inputs: string[], attributes: Node["attributes"] = {}): string {
    const output = this.tensorName(op.toLowerCase());
    this.before.push(createNode(op, inputs, [output], attributes));
    return output;
  }

  addConstant(role: string, tensor: Tensor): string {
    const name = this.tensorName(role);
    this.graph.initializers.set(name, tensor);
    return name;
  }

  setConstant(index: number, role: string, tensor: Tensor): void {
    while (this.node.inputs.length < index) this.node.inputs.push("");
    this.node.inputs[index] = this.addConstant(role, tensor);
  }

  moveToInput(attribute: string, index: number, toTensor: (values: number[]) => Tensor): void {
    if (!this.node.attributes[attribute]) return;
    const values = listAttribute(this.node, attribute) ?? [numberAttribute(this.node, attribute, 0)];
    this.drop(attribute);
    if (values.length > 0) this.setConstant(index, attribute, toTensor(values));
  }

  /** Integer attributes become inputs 1, 2 and so on. */
  moveToInputs(...attributes: string[]): void {
    for (const [index, attribute] of attributes.entries()) this.moveToInput(attribute, index + 1, int64Tensor);
  }

  /** A float attribute becomes a scalar input of the same type as the data. */
  moveToScalar(attribute: string, index: number): void {
    const { inputs } = this.node;
    this.moveToInput(attribute, index, (values) => floatTensor(values, []));
    if (!inputs[index] || this.facts.get(inputs[0])?.type === "float32") return;
    inputs[index] = this.compute("CastLike", [inputs[index], inputs[0]]);
  }
}

function convertClip(site: Site): void {
  site.moveToScalar("min", 1);
  site.moveToScalar("max", 2);
}

function convertPad(site: Site): void {
  site.moveToInputs("pads");
  site.moveToScalar("value", 2);
}

function convertResize(site: Site): void {
  const { node, graph } = site;
  const scales = graph.initializers.get(node.inputs[1]);
  // The old nearest mode rounds down when it enlarges, and up when it shrinks.
  const shrinks = scales !== undefined && numbersOf(scales).some((scale) => scale < 1);
  if (node.op === "Upsample") site.rename("Resize");
  node.inputs = [node.inputs[0], "", node.inputs[1]];
  node.attributes = {
    mode: text(textAttribute(node, "mode", "nearest").toLowerCase().replace("bilinear", "linear")),
    coordinate_transformation_mode: text("asymmetric"),
    nearest_mode: text(shrinks ? "ceil" : "floor"),
  };
}

function dropEmptyInputs({ node, graph }: Site): void {
  node.inputs = node.inputs.map((name) => (graph.initializers.get(name)?.data.length === 0 ? "" : name));
}

/** These once worked on all the axes from `axis` on, taken as one. */
function convertSoftmax(site: Site): void {
  const { node, facts } = site;
  const [[input], [output]] = [node.inputs, node.outputs];
  const axis = numberAttribute(node, "axis", 1);
  node.attributes.axis = int(-1);
  if (axis === -1 || axis + 1 === facts.get(input)?.rank) return;
  const shape = site.compute("Shape", [input]);
  node.inputs = [site.compute("Flatten", [input], { axis: int(axis) })];
  node.outputs = [site.tensorName("flat")];
  site.after.push(createNode("Reshape", [node.outputs[0], shape], [output], { allowzero: int(1) }));
}

function convertRoiAlign({ node }: Site): void {
  node.attributes.coordinate_transformation_mode = text("output_half_pixel");
}

function countEqualParts({ node }: Site): void {
  if (!node.inputs[1]) node.attributes.num_outputs = int(node.outputs.length);
}

/** Its scale and bias were once per group, and are now per channel. */
function convertGroupNormalization(site: Site): void {
  const groups = site.addConstant("groups", int64Tensor([numberAttribute(site.node, "num_groups", 1)]));
  const [column, flat] = [[-1, 1], [-1]].map((shape) => site.addConstant("shape", int64Tensor(shape)));
  const channels = site.compute("Shape", [site.node.inputs[0]], { start: int(1), end: int(2) });
  const shape = site.compute("Concat", [groups, site.compute("Div", [channels, groups])], { axis: int(0) });
  for (const index of [1, 2]) {
    const repeated = site.compute("Expand", [site.compute("Reshape", [site.node.inputs[index], column]), shape]);
    site.node.inputs[index] = site.compute("Reshape", [repeated, flat]);
  }
}

function convertGridSample({ node }: Site): void {
  node.attributes.mode = text(textAttribute(node, "mode", "bilinear").replace(/^bi/, ""));
}

function convertFourier(site: Site): void {
  site.setConstant(2, "axis", int64Tensor([numberAttribute(site.node, "axis", 1)], []));
  site.drop("axis");
}
