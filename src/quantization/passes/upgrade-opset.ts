// Converts a model to opset 21, by rewriting each operator whose definition has changed since the model's opset.

import {
  allGraphs,
  createNode,
  type Graph,
  int,
  listAttribute,
  type Node,
  numberAttribute,
  tensorNamer,
  text,
  textAttribute,
} from "../../onnx/graph.js";
import { floatTensor, int64Tensor, numbersOf, type Tensor } from "../../onnx/tensor.js";
import type { PassContext, TensorInfoMap } from "./pass.js";

/** Opset 21 is the first whose Q/DQ operators support 4-bit and 16-bit integers and blocked quantization. */
const TARGET_OPSET = 21;

const REDUCTIONS = ["L1", "L2", "LogSum", "LogSumExp", "Max", "Mean", "Min", "Prod", "SumSquare"];

/** Each row holds an opset, the operators that it changed, and their conversion. The oldest change comes first. */
const CHANGES: [number, string[], (upgrade: NodeUpgrade) => void][] = [
  [9, ["BatchNormalization"], (upgrade) => upgrade.drop("spatial")],
  [9, ["Upsample"], (upgrade) => upgrade.moveToInput("scales", 1, floatTensor)],
  [10, ["Slice"], (upgrade) => upgrade.moveToInputs("starts", "ends", "axes")],
  [10, ["TopK"], (upgrade) => upgrade.moveToInputs("k")],
  [11, ["Upsample", "Resize"], convertResize],
  [11, ["Clip"], convertClip],
  [11, ["Pad"], convertPad],
  [11, ["Scatter"], (upgrade) => upgrade.rename("ScatterElements")],
  [12, ["Dropout"], (upgrade) => upgrade.drop("ratio")],
  [13, ["Resize"], dropEmptyInputs],
  [13, ["Squeeze", "Unsqueeze", "ReduceSum"], (upgrade) => upgrade.moveToInputs("axes")],
  [13, ["Split"], (upgrade) => upgrade.moveToInputs("split")],
  [13, ["Softmax", "LogSoftmax", "Hardmax"], convertSoftmax],
  [16, ["RoiAlign"], convertRoiAlign],
  [18, REDUCTIONS.map((name) => `Reduce${name}`), (upgrade) => upgrade.moveToInputs("axes")],
  [18, ["Split"], countEqualParts],
  [20, ["GridSample"], convertGridSample],
  [20, ["DFT"], convertFourier],
  [21, ["GroupNormalization"], convertGroupNormalization],
];

export function upgradeOpset({ model, tensorInfo }: PassContext): void {
  const changes = CHANGES.filter(([opset]) => opset > model.opset);
  const unique = tensorNamer(model.graph);
  for (const graph of allGraphs(model.graph)) {
    graph.nodes = graph.nodes.flatMap((node) => {
      const upgrade = new NodeUpgrade(node, graph, tensorInfo, unique);
      for (const [, ops, convert] of changes) if (node.domain === "" && ops.includes(node.op)) convert(upgrade);
      return [...upgrade.before, node, ...upgrade.after];
    });
  }
  model.opset = Math.max(model.opset, TARGET_OPSET);
}

/** A node that is being converted, and the nodes that it needs around it. */
class NodeUpgrade {
  readonly before: Node[] = [];
  readonly after: Node[] = [];

  constructor(
    readonly node: Node,
    readonly graph: Graph,
    readonly tensorInfo: TensorInfoMap,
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

  /** Moves integer attributes to inputs 1, 2 and so on. */
  moveToInputs(...attributes: string[]): void {
    for (const [index, attribute] of attributes.entries()) this.moveToInput(attribute, index + 1, int64Tensor);
  }

  /** Moves a float attribute to a scalar input of the same type as the data. */
  moveToScalar(attribute: string, index: number): void {
    const { inputs } = this.node;
    this.moveToInput(attribute, index, (values) => floatTensor(values, []));
    if (!inputs[index] || this.tensorInfo.get(inputs[0])?.type === "float32") return;
    inputs[index] = this.compute("CastLike", [inputs[index], inputs[0]]);
  }
}

function convertClip(upgrade: NodeUpgrade): void {
  upgrade.moveToScalar("min", 1);
  upgrade.moveToScalar("max", 2);
}

function convertPad(upgrade: NodeUpgrade): void {
  upgrade.moveToInputs("pads");
  upgrade.moveToScalar("value", 2);
}

function convertResize(upgrade: NodeUpgrade): void {
  const { node, graph } = upgrade;
  const scales = graph.initializers.get(node.inputs[1]);
  // The old nearest mode rounds down when it enlarges, and up when it shrinks.
  const shrinks = scales !== undefined && numbersOf(scales).some((scale) => scale < 1);
  if (node.op === "Upsample") upgrade.rename("Resize");
  node.inputs = [node.inputs[0], "", node.inputs[1]];
  node.attributes = {
    mode: text(textAttribute(node, "mode", "nearest").toLowerCase().replace("bilinear", "linear")),
    coordinate_transformation_mode: text("asymmetric"),
    nearest_mode: text(shrinks ? "ceil" : "floor"),
  };
}

function dropEmptyInputs({ node, graph }: NodeUpgrade): void {
  node.inputs = node.inputs.map((name) => (graph.initializers.get(name)?.dims.includes(0) ? "" : name));
}

/** Before opset 13, Softmax and its relatives flattened all the axes from `axis` on into one. */
function convertSoftmax(upgrade: NodeUpgrade): void {
  const { node, tensorInfo } = upgrade;
  const [[input], [output]] = [node.inputs, node.outputs];
  const axis = numberAttribute(node, "axis", 1);
  node.attributes.axis = int(-1);
  if (axis === -1 || axis + 1 === tensorInfo.get(input)?.rank) return;
  const shape = upgrade.compute("Shape", [input]);
  node.inputs = [upgrade.compute("Flatten", [input], { axis: int(axis) })];
  node.outputs = [upgrade.tensorName("flat")];
  upgrade.after.push(createNode("Reshape", [node.outputs[0], shape], [output], { allowzero: int(1) }));
}

function convertRoiAlign({ node }: NodeUpgrade): void {
  node.attributes.coordinate_transformation_mode = text("output_half_pixel");
}

function countEqualParts({ node }: NodeUpgrade): void {
  if (!node.inputs[1]) node.attributes.num_outputs = int(node.outputs.length);
}

/** GroupNormalization's scale and bias were per group before opset 21, and are per channel from then on. */
function convertGroupNormalization(upgrade: NodeUpgrade): void {
  const groups = upgrade.addConstant("groups", int64Tensor([numberAttribute(upgrade.node, "num_groups", 1)]));
  const [column, flat] = [[-1, 1], [-1]].map((shape) => upgrade.addConstant("shape", int64Tensor(shape)));
  const channels = upgrade.compute("Shape", [upgrade.node.inputs[0]], { start: int(1), end: int(2) });
  const shape = upgrade.compute("Concat", [groups, upgrade.compute("Div", [channels, groups])], { axis: int(0) });
  for (const index of [1, 2]) {
    const perGroup = upgrade.compute("Reshape", [upgrade.node.inputs[index], column]);
    const repeated = upgrade.compute("Expand", [perGroup, shape]);
    upgrade.node.inputs[index] = upgrade.compute("Reshape", [repeated, flat]);
  }
}

function convertGridSample({ node }: NodeUpgrade): void {
  node.attributes.mode = text(textAttribute(node, "mode", "bilinear").replace(/^bi/, ""));
}

function convertFourier(upgrade: NodeUpgrade): void {
  upgrade.setConstant(2, "axis", int64Tensor([numberAttribute(upgrade.node, "axis", 1)], []));
  upgrade.drop("axis");
}
