// Converts between the definitions that Upsample and Resize have had, in both directions.

import { isOp, type Node, text, textAttribute } from "../graph.js";
import { floatTensor, numbersOf } from "../tensor.js";
import { type NodeRewriter, TO_THE_END } from "./node-rewriter.js";

/** Before opset 11, the nearest mode rounded down along an axis that it enlarged, and up along one that it shrank. */
export function convertResize(upgrade: NodeRewriter): void {
  const { node, scope } = upgrade;
  const [input, scales] = node.inputs;
  const mode = textAttribute(node, "mode", "nearest").toLowerCase().replace("bilinear", "linear");
  const rounding = (nearest: string): Node["attributes"] => ({
    mode: text(mode),
    coordinate_transformation_mode: text("asymmetric"),
    nearest_mode: text(nearest),
  });
  const constant = scope.constantOf(scales);
  const some = (holds: (scale: number) => boolean): boolean => !constant || numbersOf(constant).some(holds);
  const shrinks = mode === "nearest" && node.op === "Resize" && some((scale) => scale < 1);
  if (node.op === "Upsample") upgrade.rename("Resize");
  node.attributes = rounding(shrinks ? "ceil" : "floor");
  node.inputs = [input, "", scales];
  if (!shrinks || !some((scale) => scale > 1)) return;
  const one = upgrade.addConstant("one", floatTensor([1], []));
  node.inputs[2] = upgrade.compute("Min", [scales, one]);
  upgrade.follow("Resize", ["", upgrade.compute("Max", [scales, one])], rounding("floor"));
}

/** The rounding of x − ½ that picks the same pixel as each rounding of x. */
const SHIFTED_ROUNDING = new Map([
  ["floor", "round_prefer_ceil"],
  ["round_prefer_floor", "ceil"],
]);

/** `tf_half_pixel_for_nn`, which ended with opset 12, reads output pixel i from (i + ½) / scale. */
export function convertHalfPixelForNearest(upgrade: NodeRewriter): void {
  const { node } = upgrade;
  const { attributes, inputs } = node;
  if (textAttribute(node, "coordinate_transformation_mode", "") !== "tf_half_pixel_for_nn") return;
  const shifted = SHIFTED_ROUNDING.get(textAttribute(node, "nearest_mode", "round_prefer_floor"));
  if (shifted && textAttribute(node, "mode", "nearest") === "nearest") {
    attributes.coordinate_transformation_mode = text("half_pixel");
    attributes.nearest_mode = text(shifted);
    return;
  }
  // That place is (2i + 1) / (2 · scale), so resize to twice the size and take the odd pixels.
  attributes.coordinate_transformation_mode = text("asymmetric");
  const bySizes = Boolean(inputs[3]);
  const target = inputs[bySizes ? 3 : 2];
  const unchanged = bySizes ? upgrade.compute("Shape", [inputs[0]]) : upgrade.addConstant("one", floatTensor([1], []));
  const starts = upgrade.cast(upgrade.compute("Not", [upgrade.compute("Equal", [target, unchanged])]), "int64");
  const steps = upgrade.compute("Add", [starts, upgrade.list(1)]);
  inputs[bySizes ? 3 : 2] = upgrade.compute("Mul", [target, bySizes ? steps : upgrade.cast(steps, "float32")]);
  const ends = upgrade.compute("Expand", [upgrade.list(TO_THE_END), upgrade.compute("Shape", [steps])]);
  upgrade.follow("Slice", [starts, ends, "", steps]);
}

/** Before opset 13, `roi` and `scales` could be empty but not left out. */
export function requireResizeInputs(downgrade: NodeRewriter): boolean {
  for (const index of [1, 2]) {
    if (!downgrade.node.inputs[index]) downgrade.setInput(index, downgrade.addConstant("empty", floatTensor([])));
  }
  return true;
}

/** The least and the greatest that a Resize's scales can be, as far as `convertResize` has shown. */
function boundsOfScales({ node, scope }: NodeRewriter, scales: string): [number, number] {
  const constant = scope.constantOf(scales);
  if (constant) return [Math.min(...numbersOf(constant)), Math.max(...numbersOf(constant))];
  const clamp = scope.producerOf(scales);
  const limit = clamp && scope.constantOf(clamp.inputs[1]);
  const byOne = limit !== undefined && numbersOf(limit).every((value) => value === 1);
  if (node.originalOp === "Upsample" || (byOne && isOp(clamp, "Max"))) return [1, Infinity];
  return [0, byOne && isOp(clamp, "Min") ? 1 : Infinity];
}

/** Undoes `convertResize`. */
export function reverseResize(downgrade: NodeRewriter): boolean {
  const { node } = downgrade;
  const [input, , scales, sizes] = node.inputs;
  const [mode, rounding] = [textAttribute(node, "mode", "nearest"), textAttribute(node, "nearest_mode", "")];
  if (sizes || textAttribute(node, "coordinate_transformation_mode", "") !== "asymmetric") return false;
  const [least, greatest] = boundsOfScales(downgrade, scales);
  const roundsAlike = (rounding === "floor" && least >= 1) || (rounding === "ceil" && greatest <= 1);
  Object.assign(node, { inputs: [input, scales], attributes: { mode: text(mode) } });
  return mode === "linear" || (mode === "nearest" && roundsAlike);
}

export function toUpsample(downgrade: NodeRewriter): boolean {
  const [least] = boundsOfScales(downgrade, downgrade.node.inputs[1]);
  downgrade.rename("Upsample");
  return least >= 1;
}

export function reverseUpsample({ node, scope }: NodeRewriter): boolean {
  const scales = scope.constantOf(node.inputs.pop() as string);
  if (scales) node.attributes.scales = { kind: "floats", value: numbersOf(scales) };
  return scales !== undefined;
}
