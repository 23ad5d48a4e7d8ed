// Rewrites a float model into the form that the quantizer expects, and checks that it still computes the same outputs.

import { allGraphs, cloneModel, type Model } from "../../onnx/graph.js";
import { nameNodes, sortNodes } from "../../onnx/graph-index.js";
import { inlineFunctions } from "../../onnx/inline-functions.js";
import { type ElementType, fromFloat16Bits, type Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import { InputError, messageOf } from "../../util/errors.js";
import { unshareWeights } from "./channel-affine.js";
import { rewriteEinsums } from "./einsum.js";
import { foldConstants, liftConstants, removeNoOps } from "./fold-constants.js";
import { foldBackward, foldForward, foldPads, hoistFactors } from "./fold-into-layers.js";
import { fuseActivations, fuseLayerNorms } from "./fuse-functions.js";
import { fuseGemms, normalizeGemms } from "./gemm.js";
import { isolateOptionalInputs } from "./optional-inputs.js";
import { inferTensorInfo, type Pass, type PassContext, type TensorInfoMap } from "./pass.js";
import { foldBodyTransposes, mergeEqualWeights } from "./share-weights.js";
import { sinkTransposes } from "./sink-transposes.js";
import { splitFusedOperators } from "./split-fused.js";
import { upgradeOpset } from "./upgrade-opset.js";
import { widenFloat16 } from "./widen-float16.js";

/** The passes, in order. LayerNorm and GELU are recognised first, as folding would take their constants away. */
export const PASSES: readonly Pass[] = [
  { purpose: "turn Constant nodes into initializers", run: liftConstants },
  { purpose: "convert float16 to float32", run: widenFloat16 },
  { purpose: "upgrade the opset", run: upgradeOpset },
  { purpose: "fold constants", run: foldConstants },
  { purpose: "fold Transposes of weights in bodies", run: foldBodyTransposes, optional: true },
  { purpose: "turn Einsum into MatMul", run: rewriteEinsums, optional: true },
  { purpose: "split fused operators", run: splitFusedOperators, optional: true },
  { purpose: "fold Gemm's alpha and beta", run: normalizeGemms },
  { purpose: "merge equal weights", run: mergeEqualWeights },
  { purpose: "remove nodes that do nothing", run: removeNoOps, optional: true },
  { purpose: "recognise LayerNorm", run: fuseLayerNorms, optional: true },
  { purpose: "recognise HardSwish and GELU", run: fuseActivations, optional: true },
  { purpose: "move Transposes past arithmetic", run: sinkTransposes, optional: true },
  { purpose: "fold Pad into Conv", run: foldPads, optional: true },
  { purpose: "fold arithmetic into the layer before it", run: foldBackward, optional: true },
  { purpose: "fold factors into a layer further back", run: hoistFactors, optional: true },
  { purpose: "fold arithmetic into the layer after it", run: foldForward, optional: true },
  { purpose: "fuse MatMul and Add into Gemm", run: fuseGemms, optional: true },
  { purpose: "give each layer its own weights", run: unshareWeights },
];

export interface PrepareOptions {
  /** Whether to run the optional passes, which fold and fuse nodes. This is the OptimizeModel parameter. */
  optimize: boolean;
  /** One batch of inputs, used to check that the passes leave the outputs unchanged. */
  sample?: Tensors;
  runtime: string;
}

export interface Prepared {
  model: Model;
  /** The type and rank of each input and node output of the main graph. */
  tensors: Map<string, { type: ElementType; rank?: number }>;
  warnings: string[];
}

/** The model before any pass, with its nodes sorted and named, and its outputs on the sample batch. */
interface Baseline {
  model: Model;
  tensorInfo: TensorInfoMap;
  outputs: Tensors;
  halfPrecision: boolean;
}

type PassesResult = Omit<Prepared, "warnings"> | { problem: string };

/** Runs the passes. An optional pass that changes the outputs is left out with a warning; a required one throws. */
export async function prepareModel(original: Model, options: PrepareOptions, table = PASSES): Promise<Prepared> {
  const baseline = await baselineOf(original, options);
  let passes = table.filter((pass) => options.optimize || !pass.optional);
  const warnings: string[] = [];
  for (;;) {
    const result = await tryPasses(baseline, passes, options);
    if (!("problem" in result)) return { ...result, warnings };
    const { pass, problem } = await firstFailure(baseline, passes, options, result.problem);
    if (!pass.optional) {
      throw new InputError(
        `the model cannot be prepared: after the step to ${pass.purpose}, ${problem}. ` +
          "Export it again as float32, at opset 21 or the newest that your exporter has.",
      );
    }
    warnings.push(`The step to ${pass.purpose} was left out, because after it ${problem}.`);
    passes = passes.filter((other) => other !== pass);
  }
}

async function baselineOf(original: Model, { runtime, sample }: PrepareOptions): Promise<Baseline> {
  const model = cloneModel(original);
  inlineFunctions(model);
  nameNodes(model.graph);
  for (const graph of allGraphs(model.graph)) sortNodes(graph);
  isolateOptionalInputs(model.graph);
  const refuse = (what: string) => (error: unknown) => {
    if (error instanceof InputError) throw error;
    throw new InputError(`ONNX Runtime cannot ${what}: ${messageOf(error).trim()}`);
  };
  const inferred = await inferTensorInfo(model, runtime).catch(refuse("load the model"));
  const { tensorInfo, outputs } = sample
    ? await inferTensorInfo(model, runtime, inferred.tensorInfo, sample).catch(
        refuse("run the model on the first batch of data"),
      )
    : inferred;
  const tensors = [...tensorInfo.values(), ...model.graph.initializers.values()];
  return { model, tensorInfo, outputs, halfPrecision: tensors.some(({ type }) => type === "float16") };
}

async function tryPasses(baseline: Baseline, passes: readonly Pass[], options: PrepareOptions): Promise<PassesResult> {
  const { halfPrecision } = baseline;
  const { runtime, sample } = options;
  const model = cloneModel(baseline.model);
  const context: PassContext = { model, tensorInfo: new Map(baseline.tensorInfo), runtime, halfPrecision };
  try {
    for (const pass of passes) await pass.run(context);
    nameNodes(model.graph);
    const { tensorInfo, outputs } = await inferTensorInfo(model, runtime, context.tensorInfo, sample);
    const changed = changedOutput(baseline.outputs, outputs, halfPrecision);
    if (changed !== undefined && !isRandom(model)) return { problem: `the output "${changed}" changes` };
    return { model, tensors: new Map([...tensorInfo].map(([name, { type, rank }]) => [name, { type, rank }])) };
  } catch (error) {
    return { problem: `the model fails (${messageOf(error).trim()})` };
  }
}

/** Whether the model draws random numbers, in which case the outputs of two runs can't be compared. */
function isRandom({ graph }: Model): boolean {
  return allGraphs(graph).some(({ nodes }) => nodes.some(({ op }) => /^(Random|Multinomial|Bernoulli)/.test(op)));
}

/** Bisects for the pass after which the model first goes wrong, given that it is wrong after them all. */
async function firstFailure(
  baseline: Baseline,
  passes: readonly Pass[],
  options: PrepareOptions,
  finalProblem: string,
): Promise<{ pass: Pass; problem: string }> {
  let [good, bad, problem] = [0, passes.length, finalProblem];
  while (bad - good > 1) {
    const middle = (good + bad) >> 1;
    const result = await tryPasses(baseline, passes.slice(0, middle), options);
    if ("problem" in result) [bad, problem] = [middle, result.problem];
    else good = middle;
  }
  return { pass: passes[bad - 1], problem };
}

/** The relative error that reordered sums and rounded constants can explain. */
const RELATIVE_TOLERANCE = { single: 1e-3, half: 3e-2 };
/** A difference with a root mean square below this is ignored, however small the output is. */
const ABSOLUTE_TOLERANCE = 1e-6;

/** Returns the name of the first output that changed by more than rounding explains. */
function changedOutput(expected: Tensors, actual: Tensors, halfPrecision: boolean): string | undefined {
  const tolerance = halfPrecision ? RELATIVE_TOLERANCE.half : RELATIVE_TOLERANCE.single;
  return Object.keys(expected).find((name) => !agrees(expected[name], actual[name], tolerance));
}

function agrees(expected: Tensor, actual: Tensor, tolerance: number): boolean {
  if (expected.type !== actual.type || expected.dims.join() !== actual.dims.join()) return false;
  const read = expected.type === "float16" ? (bits: number | bigint) => fromFloat16Bits(Number(bits)) : Number;
  const { length } = expected.data;
  let [signal, noise, unequal] = [0, 0, 0];
  for (let at = 0; at < length; at++) {
    const a = read(expected.data[at]);
    const b = read(actual.data[at]);
    if (expected.data[at] !== actual.data[at]) unequal++;
    // A value that overflowed in float16 may be finite in float32, so it is not compared.
    if (!Number.isFinite(a)) continue;
    signal += a * a;
    noise += (a - b) ** 2;
  }
  // Integer outputs may differ in a few places, because rounding can flip a near tie in an ArgMax.
  if (!expected.type.startsWith("float")) return unequal <= 10 * tolerance * length;
  return noise <= tolerance ** 2 * signal + ABSOLUTE_TOLERANCE ** 2 * length;
}
