// AdaRound (Nagel et al. 2020) rounds each weight down or up by h = clip(1.2·sigmoid(V) − 0.1, 0, 1), and pushes h to 0
// or 1 with the penalty reg_param · Σ (1 − |2h − 1|^β). The variable here is V/2 [groups, outputs, depth], because 2h −
// 1 = 1.2·clip(tanh(V/2), ±EDGE) takes fewer passes over the weights.

import { float } from "../../onnx/graph.js";
import type { FinetuneOptions } from "../config/params.js";
import { zeros } from "../linalg/matrix.js";
import type { Relaxation } from "./reconstruction/adam.js";
import type { Problem } from "./reconstruction/problem.js";

const STRETCH = 1.2;
const EDGE = 1 / STRETCH;

/**
 * Each channel's loss is scaled so that an error of one code in a typical weight costs this much. `reg_param` then
 * means the same at any bit width and for activations of any size.
 */
export const CODE_COST = 0.001;

export function adaround(problem: Problem, options: FinetuneOptions<"adaround">): Relaxation {
  const { num_iterations, learning_rate, reg_param, beta_range, warm_start } = options;
  const { error, step, lowest, highest, hessian } = problem;
  const [groups, outputs, depth] = error.dims;
  const [start, down, span, centre, amplitude, lossWeight] = Array.from({ length: 6 }, () => zeros(error.dims));
  for (let channel = 0; channel < groups * outputs; channel++) {
    const [first, square] = [channel * depth, Math.floor(channel / outputs) * depth * depth];
    let cost = 0;
    for (let input = 0; input < depth; input++) {
      cost += (step.data[first + input] ** 2 * hessian.data[square + input * (depth + 1)]) / depth;
    }
    for (let at = first; at < first + depth; at++) {
      const exact = -error.data[at] / step.data[at];
      const floor = Math.floor(exact);
      down.data[at] = Math.max(lowest.data[at], Math.min(floor, highest.data[at]));
      span.data[at] = floor >= lowest.data[at] && floor < highest.data[at] ? 1 : 0;
      // A weight that has only one code to choose from starts out frozen.
      start.data[at] = Math.atanh(span.data[at] ? (2 * (exact - floor) - 1) * EDGE : -0.9);
      centre.data[at] = error.data[at] + step.data[at] * (down.data[at] + span.data[at] / 2);
      amplitude.data[at] = (step.data[at] * span.data[at] * STRETCH) / 2;
      lossWeight.data[at] = (2 * amplitude.data[at] * CODE_COST) / cost;
    }
  }
  const warmUp = warm_start * num_iterations;
  return {
    name: "adaround",
    start,
    constants: { down, span, centre, amplitude, lossWeight },
    warmUp,
    schedule(done): Record<string, number> {
      const rate = learning_rate / 2;
      if (done < warmUp || reg_param === 0) return { rate };
      const annealing = (1 + Math.cos((Math.PI * (done - warmUp)) / (num_iterations - warmUp))) / 2;
      const beta = beta_range[1] + (beta_range[0] - beta_range[1]) * annealing;
      // The power must stay above zero, because it multiplies a logarithm that may be −∞.
      return {
        rate,
        power: Math.max(beta / 2 - 1, 1e-6),
        logStrength: Math.log(reg_param * beta) + beta * Math.log(STRETCH),
      };
    },
    gradient(f, variable, lossGradient, { power, logStrength }) {
      const tanh = f.of("Tanh", variable);
      const squared = f.of("Mul", tanh, tanh);
      const delta = f.of("Add", "centre", f.of("Mul", "amplitude", f.of("Clip", tanh, -EDGE, EDGE)));
      let gradient = f.of("Mul", lossGradient(delta), "lossWeight");
      if (power) {
        // Pow is not vectorised, while Log and Exp are.
        const exponent = f.of("Mul", f.of("Log", squared), power);
        gradient = f.of("Sub", gradient, f.of("Mul", tanh, f.of("Exp", f.of("Add", exponent, logStrength))));
      }
      // This is the derivative of tanh, or zero where tanh is clipped.
      const inside = f.op("ThresholdedRelu", [f.of("Sub", 1, squared)], { alpha: float(1 - EDGE ** 2) });
      return f.of("Mul", gradient, inside);
    },
    offsets: (f, variable) => f.of("Add", "down", f.of("Mul", "span", f.of("Ceil", f.of("Clip", variable, 0, 1)))),
    // Past the clip there is no gradient, and momentum only carries a weight further out.
    frozenAt: Math.atanh(EDGE),
  };
}
