import { InputError, messageOf } from "../../common/errors.js";
import { allGraphs, cloneModel, type Model } from "../../onnx/graph.js";
import type { ElementType } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";
import { changedOutput } from "./agreement.js";
import { type Facts, probe } from "./facts.js";
import { inlineFunctions } from "./inline.js";
import { nameNodes, sortNodes } from "./order.js";
import type { Context, Pass } from "./pass.js";
import { PASSES } from "./passes.js";

export interface PrepareOptions {
  /** Also fold and fuse: the OptimizeModel parameter. */
  optimize: boolean;
  /** One batch, on which the outputs are checked to be unchanged. */
  sample?: Tensors;
  runtime: string;
}

export interface Prepared {
  model: Model;
  /** Every input and node output of the main graph that is a tensor. */
  tensors: Map<string, { type: ElementType; rank?: number }>;
  warnings: string[];
}

/** The user's model, with its nodes sorted and named, and what the runtime made of it. */
interface Baseline {
  model: Model;
  facts: Facts;
  outputs: Tensors;
  halfPrecision: boolean;
}

type Attempt = Omit<Prepared, "warnings"> | { problem: string };

/** Rewrites a float model into the form that the quantizer expects, without changing what it computes. */
export async function prepareModel(original: Model, options: PrepareOptions, table = PASSES): Promise<Prepared> {
  const baseline = await baselineOf(original, options);
  let passes = table.filter((pass) => options.optimize || !pass.optional);
  const warnings: string[] = [];
  for (;;) {
    const result = await attempt(baseline, passes, options);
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
  const refuse = (what: string) => (error: unknown) => {
    if (error instanceof InputError) throw error;
    throw new InputError(`ONNX Runtime cannot ${what}: ${messageOf(error).trim()}`);
  };
  const inferred = await probe(model, runtime).catch(refuse("load the model"));
  const { facts, outputs } = sample
    ? await probe(model, runtime, inferred.facts, sample).catch(refuse("run the model on the first batch of data"))
    : inferred;
  const halfPrecision = [...facts.values(), ...model.graph.initializers.values()].some(
    ({ type }) => type === "float16",
  );
  return { model, facts, outputs, halfPrecision };
}

async function attempt(baseline: Baseline, passes: readonly Pass[], options: PrepareOptions): Promise<Attempt> {
  const { halfPrecision } = baseline;
  const { runtime, sample } = options;
  const model = cloneModel(baseline.model);
  const context: Context = { model, facts: new Map(baseline.facts), runtime, halfPrecision };
  try {
    for (const pass of passes) await pass.run(context);
    nameNodes(model.graph);
    const { facts, outputs } = await probe(model, runtime, context.facts, sample);
    const changed = changedOutput(baseline.outputs, outputs, halfPrecision);
    if (changed !== undefined && !isRandom(model)) return { problem: `the output "${changed}" changes` };
    return { model, tensors: new Map([...facts].map(([name, { type, rank }]) => [name, { type, rank }])) };
  } catch (error) {
    return { problem: `the model fails (${messageOf(error).trim()})` };
  }
}

/** Its outputs differ from run to run, so comparing them says nothing. */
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
    const result = await attempt(baseline, passes.slice(0, middle), options);
    if ("problem" in result) [bad, problem] = [middle, result.problem];
    else good = middle;
  }
  return { pass: passes[bad - 1], problem };
}
