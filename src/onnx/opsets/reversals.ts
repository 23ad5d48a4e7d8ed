// Writes a node in the opset before the one that changed its operator. history.ts has the operators, attributes and
// types that each opset added; here are the changes of inputs and of meaning, and ways to do without some additions.

import { float, int, integerAttribute, isOp, listAttribute, numberAttribute, text, textAttribute } from "../graph.js";
import { ELEMENT_TYPES, numbersOf } from "../tensor.js";
import { type NodeRewriter, REDUCTIONS, TO_THE_END } from "./node-rewriter.js";
import { requireResizeInputs, reverseResize, reverseUpsample, toUpsample } from "./old-resize.js";
import { unfuseGelu, unfuseHardSwish, unfuseLayerNorm } from "./unfuse.js";

/** Returns whether the older opset can say the same. If it can't, the node is thrown away. */
type Reversal = (downgrade: NodeRewriter) => boolean;

/** Moves inputs 1, 2 and so on to attributes, which needs them to be constants, and no other input to follow. */
function toAttributes(attributes: Record<string, "int" | "ints" | "float">): Reversal {
  return ({ node, scope }) => {
    const entries = Object.entries(attributes);
    for (const [index, name] of node.inputs.splice(1).entries()) {
      if (!name) continue;
      const [tensor, [attribute, kind] = []] = [scope.constantOf(name), entries[index]];
      if (!tensor || !attribute || !(kind === "float" ? /^float32$/ : /^int(32|64)$/).test(tensor.type)) return false;
      if (kind === "float") node.attributes[attribute] = float(numbersOf(tensor)[0]);
      else if (tensor.data.length > 0) {
        const integers = Array.from(tensor.data as ArrayLike<number | bigint>, BigInt);
        node.attributes[attribute] = integerAttribute(kind as "int" | "ints", integers);
      } else if (!node.op.startsWith("Reduce")) return false;
    }
    return true;
  };
}

const axesToAttribute = toAttributes({ axes: "ints" });

/** Each row holds an opset, the operators that it changed, and how to undo that. */
export const REVERSALS: [number, string[], Reversal][] = [
  // The older GroupNormalization is withdrawn, and ONNX's checker refuses it.
  [21, ["GroupNormalization"], () => false],
  [20, ["Gelu"], unfuseGelu],
  [20, ["GridSample"], reverseGridSample],
  [20, ["DFT"], reverseFourier],
  [19, ["Pad"], ({ node }) => textAttribute(node, "mode", "") !== "wrap"],
  [19, ["Resize"], ({ node }) => textAttribute(node, "coordinate_transformation_mode", "") !== "half_pixel_symmetric"],
  [18, REDUCTIONS, axesToAttribute],
  [18, ["Pad"], reversePadAxes],
  [18, ["Split"], reverseEqualParts],
  [18, ["ScatterElements", "ScatterND"], ({ node }) => !/^m(in|ax)$/.test(textAttribute(node, "reduction", ""))],
  [17, ["LayerNormalization"], unfuseLayerNorm],
  [16, ["RoiAlign"], reverseRoiAlign],
  [15, ["CastLike"], reverseCastLike],
  [15, ["Shape"], reverseShapeRange],
  [14, ["HardSwish"], unfuseHardSwish],
  [14, ["Reshape"], reverseAllowZero],
  [13, ["Squeeze", "Unsqueeze", "ReduceSum"], axesToAttribute],
  [13, ["Split"], toAttributes({ split: "ints" })],
  [13, ["Softmax", "LogSoftmax", "Hardmax"], reverseSoftmax],
  [13, ["QuantizeLinear", "DequantizeLinear"], hasOneScale],
  [13, ["Resize"], requireResizeInputs],
  [12, ["Dropout"], toAttributes({})],
  [11, ["Clip"], toAttributes({ min: "float", max: "float" })],
  [11, ["Pad"], toAttributes({ pads: "ints", value: "float" })],
  [11, ["Gemm"], requireBias],
  [11, ["Resize"], reverseResize],
  [11, ["ScatterElements"], toScatter],
  [11, ["Flatten", "Squeeze", "Unsqueeze"], hasNoNegativeAxes],
  [10, ["Slice"], toAttributes({ starts: "ints", ends: "ints", axes: "ints" })],
  [10, ["TopK"], toAttributes({ k: "int" })],
  [10, ["Resize"], toUpsample],
  [9, ["Upsample"], reverseUpsample],
  [9, ["Scan"], () => false],
  // These did not broadcast before. One with a name is from the original model, and so has no need to.
  [8, ["Max", "Min", "Mean", "Sum"], ({ node }) => node.inputs.length === 1 || node.name !== ""],
];

function reverseGridSample({ node }: NodeRewriter): boolean {
  node.attributes.mode = text(textAttribute(node, "mode", "linear").replace(/^(linear|cubic)$/, "bi$1"));
  return true;
}

function reverseFourier({ node, scope }: NodeRewriter): boolean {
  const axis = scope.constantOf(node.inputs[2]);
  if (!axis) return false;
  node.attributes.axis = int(numbersOf(axis)[0]);
  node.inputs = node.inputs.slice(0, 2).filter(Boolean);
  return true;
}

/** Spreads the pads of some axes over all of them. The data's rank may be known only at run time. */
function reversePadAxes(downgrade: NodeRewriter): boolean {
  const [[data, pads], [axes]] = [downgrade.node.inputs, downgrade.node.inputs.splice(3)];
  if (!axes) return true;
  const shape = downgrade.compute("Shape", [data]);
  const zeros = downgrade.compute("Sub", [shape, shape]);
  const places = downgrade.compute("Concat", [axes, axes], { axis: int(0) });
  const [indices, updates] = [places, pads].map((list) => downgrade.compute("Reshape", [list, downgrade.list(2, -1)]));
  const blank = downgrade.compute("Expand", [zeros, downgrade.list(2, 1)]);
  const spread = downgrade.compute("ScatterElements", [blank, indices, updates], { axis: int(1) });
  downgrade.node.inputs[1] = downgrade.compute("Reshape", [spread, downgrade.list(-1)]);
  return true;
}

/** Only a Split that preparation converted has `num_outputs` here, so its parts are equal. */
function reverseEqualParts(downgrade: NodeRewriter): boolean {
  downgrade.drop("num_outputs");
  return true;
}

function reverseRoiAlign(downgrade: NodeRewriter): boolean {
  const mode = textAttribute(downgrade.node, "coordinate_transformation_mode", "half_pixel");
  downgrade.drop("coordinate_transformation_mode");
  return mode === "output_half_pixel";
}

function reverseCastLike(downgrade: NodeRewriter): boolean {
  const [input, like] = downgrade.node.inputs;
  const type = downgrade.scope.typeOf(like);
  if (type) downgrade.become("Cast", [input], { to: int(ELEMENT_TYPES[type].code) });
  return type !== undefined;
}

function reverseShapeRange(downgrade: NodeRewriter): boolean {
  const { node } = downgrade;
  if (!node.attributes.start && !node.attributes.end) return true;
  const end = node.attributes.end ? numberAttribute(node, "end", 0) : TO_THE_END;
  const range = [downgrade.list(numberAttribute(node, "start", 0)), downgrade.list(end)];
  downgrade.become("Slice", [downgrade.compute("Shape", node.inputs), ...range]);
  return true;
}

/**
 * Without `allowzero`, a size of 0 copies the input's size on that axis. So the input is first given a 0 on those axes,
 * and a 1 on the others but the last. That changes nothing unless it is empty.
 */
function reverseAllowZero(downgrade: NodeRewriter): boolean {
  const { node, scope } = downgrade;
  const [input, shape] = node.inputs;
  const [allowed, constant] = [numberAttribute(node, "allowzero", 0), scope.constantOf(shape)];
  downgrade.drop("allowzero");
  if (!allowed || (constant && !numbersOf(constant).includes(0))) return true;
  const zerosAndOnes = downgrade.cast(downgrade.cast(shape, "bool"), "int64");
  node.inputs[0] = downgrade.compute("Expand", [
    downgrade.compute("Reshape", [input, downgrade.list(-1)]),
    zerosAndOnes,
  ]);
  return true;
}

/** The two definitions agree on the last axis. */
function reverseSoftmax({ node, scope }: NodeRewriter): boolean {
  const [axis, rank] = [numberAttribute(node, "axis", -1), scope.rankOf(node.inputs[0])];
  node.attributes.axis = int(axis);
  return axis === -1 || axis + 1 === rank;
}

function hasOneScale({ node, scope }: NodeRewriter): boolean {
  const widening = scope.producerOf(node.inputs[1]);
  const scale = widening && isOp(widening, "Cast") ? widening.inputs[0] : node.inputs[1];
  return (scope.constantOf(scale)?.dims.length ?? scope.rankOf(scale)) === 0;
}

function toScatter(downgrade: NodeRewriter): boolean {
  downgrade.rename("Scatter");
  return true;
}

function requireBias(downgrade: NodeRewriter): boolean {
  if (!downgrade.node.inputs[2]) downgrade.setInput(2, downgrade.like(0));
  return true;
}

function hasNoNegativeAxes({ node }: NodeRewriter): boolean {
  return (listAttribute(node, "axes") ?? [numberAttribute(node, "axis", 0)]).every((axis) => axis >= 0);
}
