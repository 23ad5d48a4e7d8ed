// Converts a model to opset 21, by rewriting each operator whose definition has changed since the model's opset.

import { irVersionOf } from "../../onnx/encode.js";
import { int, numberAttribute, tensorNamer, text, textAttribute } from "../../onnx/graph.js";
import { type NodeRewriter, REDUCTIONS, rewriteNodes } from "../../onnx/opsets/node-rewriter.js";
import { convertHalfPixelForNearest, convertResize } from "../../onnx/opsets/old-resize.js";
import { convertBatchedScan, convertBatchNormalization, EXPERIMENTAL } from "../../onnx/opsets/retired-operators.js";
import { int64Tensor } from "../../onnx/tensor.js";
import type { PassContext } from "./pass.js";

/** Opset 21 is the first whose Q/DQ operators support 4-bit and 16-bit integers and blocked quantization. */
const TARGET_OPSET = 21;

/** Each row holds an opset, the operators that it changed, and their conversion. The oldest change comes first. */
const CHANGES: [number, string[], (upgrade: NodeRewriter) => void][] = [
  [9, ["BatchNormalization"], convertBatchNormalization],
  [9, ["Scan"], convertBatchedScan],
  [9, ["Upsample"], (upgrade) => upgrade.moveToInputs("scales")],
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
  [18, REDUCTIONS, (upgrade) => upgrade.moveToInputs("axes")],
  [18, ["Split"], countEqualParts],
  [20, ["GridSample"], convertGridSample],
  [20, ["DFT"], convertFourier],
  [21, ["GroupNormalization"], convertGroupNormalization],
];

export function upgradeOpset({ model, tensorInfo }: PassContext): void {
  const { opset, irVersion } = model;
  const changes = CHANGES.filter(([since]) => since > opset);
  rewriteNodes(model.graph, tensorInfo, tensorNamer(model.graph), (upgrade) => {
    const { node } = upgrade;
    for (const [, ops, convert] of changes) if (ops.includes(node.op)) convert(upgrade);
    // ONNX Runtime runs these in opsets that no longer have them.
    if (node.op === "Resize") convertHalfPixelForNearest(upgrade);
    if (node.op !== "MeanVarianceNormalization" || opset < 9) EXPERIMENTAL.get(node.op)?.(upgrade);
  });
  model.original = { opset, irVersion };
  model.opset = Math.max(opset, TARGET_OPSET);
  model.irVersion = Math.max(irVersion ?? 0, irVersionOf(model.opset));
}

function convertClip(upgrade: NodeRewriter): void {
  upgrade.moveToScalar("min", 1);
  upgrade.moveToScalar("max", 2);
}

function convertPad(upgrade: NodeRewriter): void {
  upgrade.moveToInputs("pads");
  upgrade.moveToScalar("value", 2);
}

function dropEmptyInputs({ node, scope }: NodeRewriter): void {
  node.inputs = node.inputs.map((name) => (scope.constantOf(name)?.dims.includes(0) ? "" : name));
  // With sizes, the scales can only be empty, even if they are computed.
  if (node.inputs[3]) node.inputs[2] = "";
}

/** Before opset 13, Softmax and its relatives flattened all the axes from `axis` on into one. */
function convertSoftmax(upgrade: NodeRewriter): void {
  const { node, scope } = upgrade;
  const [input] = node.inputs;
  const axis = numberAttribute(node, "axis", 1);
  node.attributes.axis = int(-1);
  if (axis === -1 || axis + 1 === scope.rankOf(input)) return;
  const shape = upgrade.compute("Shape", [input]);
  node.inputs = [upgrade.compute("Flatten", [input], { axis: int(axis) })];
  upgrade.follow("Reshape", [shape], { allowzero: int(1) });
}

function convertRoiAlign({ node }: NodeRewriter): void {
  node.attributes.coordinate_transformation_mode = text("output_half_pixel");
}

function countEqualParts({ node }: NodeRewriter): void {
  if (!node.inputs[1]) node.attributes.num_outputs = int(node.outputs.length);
}

/** GroupNormalization's scale and bias were per group before opset 21, and are per channel from then on. */
function convertGroupNormalization(upgrade: NodeRewriter): void {
  const groups = upgrade.list(numberAttribute(upgrade.node, "num_groups", 1));
  const [column, flat] = [upgrade.list(-1, 1), upgrade.list(-1)];
  const channels = upgrade.compute("Shape", [upgrade.node.inputs[0]], { start: int(1), end: int(2) });
  const shape = upgrade.compute("Concat", [groups, upgrade.compute("Div", [channels, groups])], { axis: int(0) });
  for (const index of [1, 2]) {
    const perGroup = upgrade.compute("Reshape", [upgrade.node.inputs[index], column]);
    const repeated = upgrade.compute("Expand", [perGroup, shape]);
    upgrade.node.inputs[index] = upgrade.compute("Reshape", [repeated, flat]);
  }
}

function convertGridSample({ node }: NodeRewriter): void {
  node.attributes.mode = text(textAttribute(node, "mode", "bilinear").replace(/^bi/, ""));
}

function convertFourier(upgrade: NodeRewriter): void {
  upgrade.setInput(2, upgrade.addConstant("axis", int64Tensor([numberAttribute(upgrade.node, "axis", 1)], [])));
  upgrade.drop("axis");
}
