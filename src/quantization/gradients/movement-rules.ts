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

/** Cubic interpolation reads this many neighbours, and more if it antialiases. */
const TAPS = 4;

/**
 * Interpolation is a product with a banded matrix along each axis, which for a waveform is too large to write out.
 * Column k of a comb [from, taps] marks every input whose index is k modulo `taps`, and an output reads only one of
 * those. So resizing the comb gives that input's weight, and resizing the comb times the indices tells which it is.
 */
function interpolated({ w, node, x, dy }: Step): string | undefined {
  const rank = w.rankOf(x);
  if (rank === undefined) return undefined;
  const { axes, keep_aspect_ratio_policy, ...attributes } = node.attributes;
  const scales = axes ? undefined : w.graph.initializers.get(node.inputs[2])?.data;
  let gradient = dy;
  for (let axis = 0; axis < rank; axis++) {
    if (scales?.[axis] === 1) continue;
    const [from, to] = [w.size(x, axis), w.size(dy, axis)];
    const reach = numberAttribute(node, "antialias", 0) ? w.plus(w.over(from, to), [1]) : [1];
    const taps = w.times(reach, [TAPS]);
    const indices = w.apply("Unsqueeze", [w.range(from), [1]]);
    const comb = w.indicator("Equal", w.op("Mod", [indices, taps]), w.range(taps));
    const resized = (columns: string): string => w.op("Resize", [columns, "", "", w.join(to, taps)], attributes);
    const weights = resized(comb);
    const divisors = w.plus(weights, w.indicator("Equal", weights, 0));
    const nearest = w.op("Round", [w.over(resized(w.times(comb, w.cast(indices))), divisors)]);
    const sources = w.cast(w.apply("Min", [w.apply("Max", [nearest, 0]), w.cast(w.minus(from, [1]))]), "int64");
    const swap = { perm: ints(Object.assign([...Array(rank).keys()], { [axis]: rank - 1, [rank - 1]: axis })) };
    const rows = w.op("Transpose", [gradient], swap);
    const others = w.shape(rows, 0, rank - 1);
    const terms = w.reshape(w.times(w.apply("Unsqueeze", [rows, [-1]]), weights), w.join(others, [-1]));
    const positions = w.op("Expand", [w.flat(sources), w.shape(terms)]);
    const sums = w.op("ScatterElements", [w.filled(w.join(others, from), 0), positions, terms], {
      axis: int(-1),
      reduction: text("add"),
    });
    gradient = w.op("Transpose", [sums], swap);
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
