// `AUTO`, the default search space. It is made for the model's operators, and is an ordinary conditional space.

import type { Graph } from "../onnx/graph.js";
import { allGraphs } from "../onnx/graph.js";
import { elementCount } from "../onnx/tensor.js";
import type { JsonObject } from "../util/json.js";

export const AUTO = "AUTO";

/** Which kernels suit a model: dynamic ones for matrix layers, or static Q/DQ, which is all there is for a Conv. */
export type Architecture = "matrix" | "conv";

export function architectureOf(graph: Graph): Architecture {
  const nodes = allGraphs(graph).flatMap((each) => each.nodes);
  const count = (...ops: string[]): number => nodes.filter(({ op }) => ops.includes(op.replace(/^Fused/, ""))).length;
  // A transformer's few Convs only cut its input into tokens.
  return 3 * count("Conv", "ConvTranspose") > count("MatMul", "Gemm", "Einsum", "Attention") ? "conv" : "matrix";
}

export interface AutoSpace {
  search_space: JsonObject;
  /** The first is the plain int8 model, which the default budget is measured from. */
  first_trials: JsonObject[];
}

/** The settings that limit a trial's calibration data. */
type Sampling = { calib_size?: number };

function matrixSpace(sampling: Sampling, isLarge = true): AutoSpace {
  const plain = { mixed_precision: false, kernel: "dynamic", smooth_alpha: null, algorithms: null };
  const mixed = { ...plain, ...sampling, mixed_precision: true };
  const uniform = ["dynamic", "dynamic_per_token"].flatMap((kernel) =>
    [null, 0.25, 0.5, 0.75].map((alpha) => [false, kernel, alpha]),
  );
  const gptq_params = { sequential: false, data_size: 256 };
  return {
    search_space: {
      "mixed_precision,kernel,smooth_alpha": [[true, "dynamic", null], ...uniform, [false, "float", null]],
      ...sampling,
      algorithms: [null, "gptq"],
      gptq_params: { only_if: { algorithms: "gptq" }, ...gptq_params, update_bias: [true, false] },
    },
    first_trials: [
      plain,
      mixed,
      { ...mixed, algorithms: "gptq", gptq_params: { ...gptq_params, update_bias: true } },
      // Small layers can be slower on integers.
      ...(isLarge ? [] : [{ ...plain, kernel: "float" }]),
    ],
  };
}

function convSpace(sampling: Sampling): AutoSpace {
  const weight_params = { quant_granularity: "Channel", reduce_range: "pairs" };
  const plain = {
    mixed_precision: false,
    activation_params: { calibration_method: "MinMax" },
    weight_params,
    cle_algo: null,
    balance_channels: null,
    algorithms: null,
  };
  const tuned = {
    ...plain,
    ...sampling,
    mixed_precision: true,
    activation_params: { calibration_method: "OutputError" },
    cle_algo: "output_error",
    algorithms: "gptq",
    gptq_params: { sequential: false },
  };
  return {
    search_space: {
      mixed_precision: [true, false],
      activation_params: { calibration_method: ["MinMax", "OutputError", "Percentile"] },
      weight_params,
      cle_algo: [null, "output_error", "cle"],
      balance_channels: [null, 0.75],
      ...sampling,
      algorithms: [null, "gptq"],
      gptq_params: { only_if: { algorithms: "gptq" }, sequential: false },
    },
    first_trials: [plain, tuned, { ...tuned, balance_channels: 0.75 }],
  };
}

const SPACES: Record<Architecture, (sampling: Sampling, isLarge?: boolean) => AutoSpace> = {
  matrix: matrixSpace,
  conv: convSpace,
};

/** With more weights than this, a pass over the calibration data takes seconds. */
const MANY_WEIGHTS = 5e6;
/** An image or a sound gives each layer hundreds of rows, so a large model learns little from more of them. */
const ENOUGH_SAMPLES = { matrix: 32, conv: 64 };

export function autoSpace(graph: Graph): AutoSpace {
  const architecture = architectureOf(graph);
  const tensors = allGraphs(graph).flatMap(({ initializers }) => [...initializers.values()]);
  const isLarge = tensors.reduce((sum, { dims }) => sum + elementCount(dims), 0) > MANY_WEIGHTS;
  const readsSignals = graph.inputs.some(({ type, shape }) => type?.includes("float") && (shape?.length ?? 0) > 2);
  return SPACES[architecture](isLarge && readsSignals ? { calib_size: ENOUGH_SAMPLES[architecture] } : {}, isLarge);
}

export function plainInt8(architecture: Architecture): JsonObject {
  return SPACES[architecture]({}).first_trials[0];
}
