// Times each kernel on matrix layers of one shape, on this machine. Which kernel is worth its time depends on the CPU.

import { encodeModel } from "../onnx/encode.js";
import { createNode, type Model, type Node } from "../onnx/graph.js";
import { floatTensor, type Tensor } from "../onnx/tensor.js";
import { DEFAULT_BACKEND, lowerModel } from "../quantization/lowering/lower.js";
import { Network } from "../quantization/ops/network.js";
import { planQuantization } from "../quantization/planning/plan.js";
import { createSession, type Session } from "../runtime/session.js";
import type { TrialContext } from "../trial/trial-context.js";
import type { Control } from "../util/control.js";
import type { Workload } from "./layer-groups.js";
import { type LayerOption, optionsFor, ruleFor } from "./layer-options.js";

export type MatrixWorkload = Extract<Workload, { kind: "matrix" }>;

/** Milliseconds by `speedClassOf`, and under `RESCALED` those of the dynamic kernel after a Mul. */
export type KernelTimes = Record<string, number>;

export const RESCALED = "rescaled";

/** Options of one class run the same instructions. Narrow codes are widened to int8 as the model loads. */
export function speedClassOf({ kernel, format: { spec, groupSize } }: LayerOption): string {
  return kernel === "float" ? kernel : [kernel, spec, groupSize].filter(Boolean).join(" ");
}

/** Time is linear in both beyond these sizes, so larger layers are timed in part. */
const LARGEST = { rows: 256, width: 4096 };
const ROUNDS = { least: 7, most: 200 };
const BUDGET_MS = 100;

/** The values don't change the time, and need only be finite and varied. */
function filler(dims: number[]): Tensor {
  const data = new Float32Array(dims.reduce((a, b) => a * b));
  for (let at = 0; at < data.length; at++) data[at] = ((at * 37) % 101) / 50 - 1;
  return { type: "float32", dims, data };
}

function networkOf(
  { rows, depth, widths }: MatrixWorkload,
  weights: Tensor[],
  opset: number,
  rescaled: boolean,
): Network {
  const initializers = new Map<string, Tensor>();
  const input = rescaled ? "scaled" : "x";
  const nodes: Node[] = rescaled ? [createNode("Mul", ["x", "factors"], [input], {}, "smooth")] : [];
  if (rescaled) initializers.set("factors", filler([depth]));
  for (const [at, width] of widths.entries()) {
    initializers.set(`w${at}`, weights[at]).set(`b${at}`, floatTensor(new Float32Array(width).fill(1)));
    nodes.push(createNode("MatMul", [input, `w${at}`], [`p${at}`], {}, `layer${at}`));
    nodes.push(createNode("Add", [`p${at}`, `b${at}`], [`y${at}`], {}, `bias${at}`));
  }
  const graph: Model["graph"] = {
    name: "layers",
    nodes,
    initializers,
    inputs: [{ name: "x", type: "float32", shape: [1, rows, depth] }],
    outputs: widths.map((_, at) => ({ name: `y${at}`, type: "float32" })),
  };
  const names = ["x", ...nodes.flatMap(({ outputs }) => outputs)];
  const tensors = new Map(names.map((name) => [name, { type: "float32", rank: 3 } as const]));
  return new Network({ graph, opset, domains: {}, metadata: {}, functions: [] }, tensors);
}

/** The first opset with blocked DequantizeLinear. */
const OPSET = 21;

/** A worker task. The kernels take turns, and each one's quickest run counts: other work can only slow a run down. */
export async function kernelTimes(
  context: TrialContext,
  whole: MatrixWorkload,
  control: Control,
): Promise<KernelTimes> {
  const widths = whole.widths.map((width) => Math.min(width, LARGEST.width));
  const part = { ...whole, rows: Math.max(1, Math.min(whole.rows, LARGEST.rows)), widths };
  const sizeOf = (workload: MatrixWorkload): number => workload.rows * workload.widths.reduce((a, b) => a + b);
  const weights = widths.map((width) => filler([part.depth, width]));
  const options = optionsFor(["dynamic", "dynamic_per_token", "blockwise", "float"]);
  const classes = new Map(options.toReversed().map((option) => [speedClassOf(option), option])).set(
    RESCALED,
    options[0],
  );
  const sessions = new Map<string, Session>();
  try {
    for (const [name, option] of classes) {
      control.check();
      const network = networkOf(part, weights, OPSET, name === RESCALED);
      const rule = ruleFor(option);
      const params = { ...rule, weight_params: { ...rule.weight_params, calibration_method: "MinMax" as const } };
      const plan =
        name === "float" ? undefined : await planQuantization(network, params, DEFAULT_BACKEND, async () => new Map());
      const bytes = encodeModel(plan ? lowerModel(plan) : network.model);
      sessions.set(name, await createSession(bytes, { runtime: context.studyInputs.runtime }));
    }
    const feeds = { x: filler([1, part.rows, part.depth]) };
    const times: KernelTimes = {};
    const end = performance.now() + BUDGET_MS;
    for (let round = 0; round < ROUNDS.least || (round < ROUNDS.most && performance.now() < end); round++) {
      control.check();
      for (const [name, session] of sessions) {
        const started = performance.now();
        await session.run(feeds);
        const ms = ((performance.now() - started) * sizeOf(whole)) / sizeOf(part);
        times[name] = Math.min(times[name] ?? Infinity, ms);
      }
    }
    return times;
  } finally {
    for (const session of sessions.values()) await session.release();
  }
}
