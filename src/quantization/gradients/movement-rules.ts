// The gradients of operators that pick, repeat or rearrange values.

import { int, ints, listAttribute, numberAttribute, text, textAttribute } from "../../onnx/graph.js";
import type { ElementType } from "../../onnx/tensor.js";
import type { Operand, Rule, Step } from "./gradient-writer.js";

/** Adds each element of `dy` to the element of a flat tensor of `count` zeros that `positions` gives for it. */
export function scatter({ w, dy }: Step, positions: string, count: string): string {
  return w.op("ScatterElements", [w.filled(count, 0), w.flat(positions), w.flat(dy)], { reduction: text("add") });
}

/**
 * Runs the operator on the elements' numbers, in a type that it supports, to learn where each output came from. They
 * count from 1, which leaves 0 for the elements that the operator fills in.
 */
function traced(type: ElementType, otherInputs = (inputs: string[]): string[] => inputs.slice(1)): Rule {
  return (step) => {
    const { w, node, index, x } = step;
    if (index > 0) return undefined;
    const numbers = w.reshape(w.cast(w.plus(w.range(w.count(x)), [1]), type), w.shape(x));
    const sources = w.cast(w.op(node.op, [numbers, ...otherInputs(node.inputs)], node.attributes), "int64");
    const end = w.plus(w.count(x), [1]);
    return w.reshape(w.apply("Slice", [scatter(step, sources, end), [1], end]), w.shape(x));
  };
}

/** Interpolation is a matrix product along each axis, and resizing an identity matrix gives that matrix. */
function interpolated({ w, node, x, dy }: Step): string | undefined {
  const rank = w.rankOf(x);
  if (rank === undefined) return undefined;
  const { axes, keep_aspect_ratio_policy, ...attributes } = node.attributes;
  const scales = axes ? undefined : w.graph.initializers.get(node.inputs[2])?.data;
  let gradient = dy;
  for (let axis = 0; axis < rank; axis++) {
    if (scales?.[axis] === 1) continue;
    const [from, to] = [w.size(x, axis), w.size(dy, axis)];
    const identity = w.op("EyeLike", [w.filled(w.join(from, from), 0)]);
    const matrix = w.op("Resize", [identity, "", "", w.join(to, from)], attributes);
    const swap = { perm: ints(Object.assign([...Array(rank).keys()], { [axis]: rank - 1, [rank - 1]: axis })) };
    gradient = w.op("Transpose", [w.op("MatMul", [w.op("Transpose", [gradient], swap), matrix])], swap);
  }
  return gradient;
}

function resize(step: Step): string | undefined {
  const { node, index } = step;
  if (index > 0 || textAttribute(node, "coordinate_transformation_mode", "") === "tf_crop_and_resize") return undefined;
  return textAttribute(node, "mode", "nearest") === "nearest" ? traced("int32")(step) : interpolated(step);
}

const reshaped: Rule = ({ w, x, dy }) => w.reshape(dy, w.shape(x));

export const MOVEMENT_RULES: Record<string, Rule> = {
  Reshape: reshaped,
  Flatten: reshaped,
  Squeeze: reshaped,
  Unsqueeze: reshaped,
  Expand: ({ w, x, dy }) => w.unbroadcast(dy, x),
  Transpose: ({ w, node, dy }) => {
    const order = listAttribute(node, "perm");
    return w.op("Transpose", [dy], order && { perm: ints(order.map((_, axis) => order.indexOf(axis))) });
  },
  Concat: ({ w, node, index, x, dy }) => {
    const axis = numberAttribute(node, "axis", 0);
    const start = node.inputs.slice(0, index).reduce<Operand>((sum, input) => w.plus(sum, w.size(input, axis)), [0]);
    return w.apply("Slice", [dy, start, w.plus(start, w.size(x, axis)), [axis]]);
  },
  Split: ({ w, node, gradientOf }) =>
    w.op("Concat", node.outputs.map(gradientOf), { axis: int(numberAttribute(node, "axis", 0)) }),
  Slice: traced("int64"),
  Gather: traced("int64"),
  GatherElements: traced("int64"),
  GatherND: traced("int64"),
  Tile: traced("int64"),
  Trilu: traced("int64"),
  Pad: traced("int64", ([, pads, , ...axes]) => [pads, "", ...axes]),
  DepthToSpace: traced("float64"),
  SpaceToDepth: traced("float64"),
  Resize: resize,
};
