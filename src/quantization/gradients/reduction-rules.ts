// The gradients of reductions, and of the normalizations that are built on them.

import { int, numberAttribute } from "../../onnx/graph.js";
import type { GradientWriter, Operand, Rule, Step } from "./gradient-writer.js";

/** The rule of a Reduce operator, from a gradient that broadcasts to the input. `y` and `dy` keep the reduced axes. */
function reduction(rule: (step: Step) => string): Rule {
  return (step) => {
    const { w, node, x } = step;
    const dropped = numberAttribute(node, "keepdims", 1) === 0 && node.inputs[1];
    const [y, dy] = [step.y, step.dy].map((tensor) => (dropped ? w.op("Unsqueeze", [tensor, dropped]) : tensor));
    return w.op("Expand", [rule({ ...step, y, dy }), w.shape(x)]);
  };
}

const average = reduction(({ w, x, dy }) => w.times(dy, w.over(w.cast(w.op("Size", [dy])), w.cast(w.op("Size", [x])))));

/** Equal extremes share the gradient. */
const extreme = reduction(({ w, x, y, dy }) => {
  const chosen = w.indicator("Equal", x, y);
  return w.times(chosen, w.over(dy, w.unbroadcast(chosen, y)));
});

/** Standardizes `x` over some axes. `backward` maps the gradient of the result to that of `x` (Ba et al., 2016). */
function standardize(w: GradientWriter, x: string, axes: Operand, epsilon: number) {
  const mean = (tensor: string): string => w.apply("ReduceMean", [tensor, axes]);
  const centred = w.minus(x, mean(x));
  const inverse = w.op("Reciprocal", [w.op("Sqrt", [w.plus(mean(w.times(centred, centred)), epsilon)])]);
  const result = w.times(centred, inverse);
  const backward = (dy: string): string =>
    w.times(w.minus(w.minus(dy, mean(dy)), w.times(result, mean(w.times(dy, result)))), inverse);
  return { result, backward };
}

function layerNormalization({ w, node, index, x, dy }: Step): string | undefined {
  if (index === 2) return w.unbroadcast(dy, x);
  const [axis, rank] = [numberAttribute(node, "axis", -1), w.rankOf(node.inputs[0])];
  if (axis >= 0 && rank === undefined) return undefined;
  const axes = Array.from({ length: axis < 0 ? -axis : (rank as number) - axis }, (_, at) => -1 - at);
  const { result, backward } = standardize(w, node.inputs[0], axes, numberAttribute(node, "epsilon", 1e-5));
  return index === 0 ? backward(w.times(dy, node.inputs[1])) : w.unbroadcast(w.times(dy, result), x);
}

/** Reshapes a vector [channels] so that it broadcasts along axis 1 of `like`. */
function perChannel(w: GradientWriter, vector: string, like: string): string {
  return w.reshape(vector, w.join(w.shape(vector), w.ones(w.shape(w.shape(like, 2)))));
}

function groupNormalization({ w, node, index, x, dy }: Step): string | undefined {
  if (index > 0) return undefined;
  const groups = node.attributes.num_groups ? [numberAttribute(node, "num_groups", 1)] : w.size(x, 1);
  const grouped = (tensor: string): string => w.op("Reshape", [tensor, w.join([0], groups, [-1])]);
  const { backward } = standardize(w, grouped(x), [2], numberAttribute(node, "epsilon", 1e-5));
  return w.reshape(backward(grouped(w.times(dy, perChannel(w, node.inputs[1], x)))), w.shape(x));
}

function sumAlongAxis({ w, node }: Step, tensor: string): string {
  return w.apply("ReduceSum", [tensor, [numberAttribute(node, "axis", -1)]]);
}

export const REDUCTION_RULES: Record<string, Rule> = {
  ReduceSum: reduction(({ dy }) => dy),
  ReduceMean: average,
  GlobalAveragePool: average,
  ReduceMax: extreme,
  ReduceMin: extreme,
  GlobalMaxPool: extreme,
  ReduceSumSquare: reduction(({ w, x, dy }) => w.times(dy, 2, x)),
  ReduceL1: reduction(({ w, x, dy }) => w.times(dy, w.op("Sign", [x]))),
  ReduceL2: reduction(({ w, x, y, dy }) => w.times(w.over(dy, w.apply("Max", [y, 1e-12])), x)),
  ReduceLogSumExp: reduction(({ w, x, y, dy }) => w.times(dy, w.op("Exp", [w.minus(x, y)]))),

  Softmax: (step) => {
    const { w, y, dy } = step;
    return w.times(y, w.minus(dy, sumAlongAxis(step, w.times(dy, y))));
  },
  LogSoftmax: (step) => {
    const { w, y, dy } = step;
    return w.minus(dy, w.times(w.op("Exp", [y]), sumAlongAxis(step, dy)));
  },
  LpNormalization: (step) => {
    const { w, node, x, y, dy } = step;
    const p = numberAttribute(node, "p", 2);
    const norm = w.apply(`ReduceL${p}`, [x, [numberAttribute(node, "axis", -1)]], { keepdims: int(1) });
    const along = w.times(p === 2 ? y : w.op("Sign", [x]), sumAlongAxis(step, w.times(dy, y)));
    return w.over(w.minus(dy, along), w.apply("Max", [norm, 1e-12]));
  },
  LayerNormalization: layerNormalization,
  GroupNormalization: groupNormalization,
  InstanceNormalization: groupNormalization,
  BatchNormalization: ({ w, node, index, x, dy }) => {
    if (index > 0) return undefined;
    const deviation = w.op("Sqrt", [w.plus(node.inputs[4], numberAttribute(node, "epsilon", 1e-5))]);
    return w.times(dy, perChannel(w, w.over(node.inputs[1], deviation), x));
  },
};
