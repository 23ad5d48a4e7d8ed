import { floatTensor } from "../../onnx/tensor.js";
import type { Relaxation } from "./descent.js";
import type { Formula } from "./kernels.js";
import type { FinetuneOptions } from "./options.js";
import { type Problem, writeDelta } from "./problem.js";

/**
 * AdaQuant (Hubara et al. 2020) trains the float weights themselves, through the rounding as if it were not there, so
 * a weight may move by several codes. The variable is a weight's distance from its nearest code.
 */
export function adaquant({ error }: Problem, { learning_rate }: FinetuneOptions<"adaquant">): Relaxation {
  const moves = (f: Formula, variable: string): string =>
    f.of("Min", f.of("Max", f.of("Round", f.of("Div", variable, "step")), "lowest"), "highest");
  return {
    name: "adaquant",
    start: floatTensor(
      error.data.map((value) => -value),
      error.dims,
    ),
    constants: {},
    warmUp: 0,
    schedule: () => ({ rate: learning_rate }),
    gradient: (f, variable, slope) => slope(writeDelta(f, moves(f, variable))),
    moves,
  };
}
