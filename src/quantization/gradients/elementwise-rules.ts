// The gradients of operators that work on each element alone, with broadcasting.

import { float, numberAttribute, textAttribute } from "../../onnx/graph.js";
import type { Rule, Step } from "./gradient-writer.js";

/** The rule of a function of one tensor, from its derivative. */
function unary(slope: (step: Step) => string): Rule {
  return (step) => (step.index === 0 ? step.w.times(step.dy, slope(step)) : undefined);
}

/** The rule of an operator that broadcasts its inputs, from the gradient in the output's shape. */
function broadcasting(rule: (step: Step) => string): Rule {
  return (step) => {
    const { w, node, index, x } = step;
    const alone = node.inputs.every((input, at) => at === index || w.graph.initializers.get(input)?.dims.length === 0);
    return alone ? rule(step) : w.unbroadcast(rule(step), x);
  };
}

function between({ w }: Step, tensor: string, low: number, high: number): string {
  return w.times(w.indicator("Greater", tensor, low), w.indicator("Less", tensor, high));
}

function geluSlope({ w, node, x }: Step): string {
  const square = w.times(x, x);
  if (textAttribute(node, "approximate", "none") === "none") {
    const density = w.times(w.op("Exp", [w.times(square, -0.5)]), 1 / Math.sqrt(2 * Math.PI));
    return w.plus(w.plus(w.times(w.op("Erf", [w.times(x, Math.SQRT1_2)]), 0.5), 0.5), w.times(x, density));
  }
  // The approximation is x·sigmoid(a·x + b·x³).
  const a = 2 * Math.sqrt(2 / Math.PI);
  const b = 0.044715 * a;
  const gate = w.op("Sigmoid", [w.times(x, w.plus(w.times(square, b), a))]);
  return w.plus(gate, w.times(x, gate, w.minus(1, gate), w.plus(w.times(square, 3 * b), a)));
}

function powerGradient({ w, node, index, y, dy }: Step): string {
  const [base, exponent] = [node.inputs[0], w.cast(node.inputs[1])];
  if (index === 1) return w.times(dy, y, w.op("Log", [base]));
  return w.times(dy, exponent, w.op("Pow", [base, w.minus(exponent, 1)]));
}

const unchanged = broadcasting(({ dy }) => dy);
const selected = broadcasting(({ w, x, y, dy }) => w.times(dy, w.indicator("Equal", x, y)));

export const ELEMENTWISE_RULES: Record<string, Rule> = {
  Identity: ({ dy }) => dy,
  Cast: ({ dy }) => dy,
  Neg: ({ w, dy }) => w.op("Neg", [dy]),
  Abs: unary(({ w, x }) => w.op("Sign", [x])),
  Exp: unary(({ y }) => y),
  Log: unary(({ w, x }) => w.op("Reciprocal", [x])),
  Sqrt: unary(({ w, y }) => w.over(0.5, w.apply("Max", [y, 1e-12]))),
  Reciprocal: unary(({ w, y }) => w.times(y, y, -1)),
  Sin: unary(({ w, x }) => w.op("Cos", [x])),
  Cos: unary(({ w, x }) => w.op("Neg", [w.op("Sin", [x])])),
  Erf: unary(({ w, x }) => w.times(w.op("Exp", [w.times(x, x, -1)]), 2 / Math.sqrt(Math.PI))),
  Tanh: unary(({ w, y }) => w.minus(1, w.times(y, y))),
  Sigmoid: unary(({ w, y }) => w.times(y, w.minus(1, y))),
  Softplus: unary(({ w, x }) => w.op("Sigmoid", [x])),
  Gelu: unary(geluSlope),
  Relu: unary(({ w, y }) => w.indicator("Greater", y, 0)),
  Clip: unary(({ w, x, y }) => w.indicator("Equal", x, y)),
  LeakyRelu: unary(({ w, node, x }) => {
    const alpha = numberAttribute(node, "alpha", 0.01);
    return w.plus(w.times(w.indicator("Greater", x, 0), 1 - alpha), alpha);
  }),
  Elu: unary(({ w, node, x, y }) =>
    w.apply("Where", [w.apply("Greater", [x, 0]), 1, w.plus(y, numberAttribute(node, "alpha", 1))]),
  ),
  HardSigmoid: unary((step) => step.w.times(between(step, step.y, 0, 1), numberAttribute(step.node, "alpha", 0.2))),
  HardSwish: unary((step) => {
    const { w, x } = step;
    return w.plus(w.op("HardSigmoid", [x], { alpha: float(1 / 6) }), w.times(between(step, x, -3, 3), x, 1 / 6));
  }),

  Add: unchanged,
  Sum: unchanged,
  Mean: broadcasting(({ w, node, dy }) => w.over(dy, node.inputs.length)),
  Sub: broadcasting(({ w, index, dy }) => (index === 0 ? dy : w.op("Neg", [dy]))),
  Mul: broadcasting(({ w, node, index, dy }) => w.times(dy, node.inputs[1 - index])),
  Div: broadcasting(({ w, node, index, y, dy }) => w.over(index === 0 ? dy : w.times(dy, y, -1), node.inputs[1])),
  Pow: broadcasting(powerGradient),
  Min: selected,
  Max: selected,
  Where: broadcasting(({ w, node, index, dy }) =>
    w.apply("Where", [node.inputs[0], ...(index === 1 ? [dy, 0] : [0, dy])]),
  ),
  PRelu: broadcasting(({ w, node: { inputs }, index, dy }) => {
    if (index === 1) return w.times(dy, w.apply("Min", [inputs[0], 0]));
    return w.times(dy, w.apply("Where", [w.apply("Greater", [inputs[0], 0]), 1, inputs[1]]));
  }),
};
