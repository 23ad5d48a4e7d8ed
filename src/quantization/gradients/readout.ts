// What a model's task reads from its outputs, projected on random signs. The square of the projection of an error is an
// unbiased estimate of its squared norm (Hutchinson, 1989).

import { int, isOp, readsOf } from "../../onnx/graph.js";
import { taskOf } from "../../onnx/task.js";
import type { GradientWriter } from "./gradient-writer.js";
import type { RandomSigns } from "./random-signs.js";

/** A batch's numbers of real samples and of rows, as the names of int64 lists of one number. */
export interface BatchSize {
  size: string;
  rows: string;
}

interface Projection {
  /** The gradient of the projection with respect to the output. */
  seed: string;
  /** The squared norm of what is read. */
  signal: string;
}

const total = (w: GradientWriter, tensor: string): string => w.op("ReduceSum", [w.flat(tensor)], { keepdims: int(0) });

/** Reshapes a list so that it broadcasts along the first `axes` axes of a tensor. */
function leading(w: GradientWriter, list: string, tensor: string, axes: number): string {
  return w.reshape(list, w.join(w.shape(tensor, 0, axes), w.ones(w.shape(w.shape(tensor, axes)))));
}

/** 0 for the samples that only fill up a batch of fixed size, and 1 for the others. */
function realSamples(w: GradientWriter, output: string, { size, rows }: BatchSize): string {
  if (!w.rankOf(output)) return w.scalar(1);
  const length = w.size(output, 0);
  return leading(w, w.indicator("Less", w.times(w.range(length), rows), w.times(size, length)), output, 1);
}

/** 0 at padding and 1 at tokens, if the output begins with the mask's axes; otherwise 1 everywhere. */
function tokens(w: GradientWriter, output: string, mask: string | undefined): string {
  if (mask === undefined || (w.rankOf(output) ?? 0) < 2) return w.scalar(1);
  // Tokens have the largest value, both in a mask of ones and zeros and in one that is added to the scores.
  const values = w.flat(w.cast(mask));
  const kept = w.join(w.filled([1], 1), w.indicator("Equal", values, w.op("ReduceMax", [values])));
  const axes = w.shape(output, 0, 2);
  const matches = w.op("ReduceMin", [w.cast(w.op("Equal", [axes, w.shape(mask)]), "int64")]);
  const positions = w.times(w.plus(w.range(w.op("ReduceProd", [axes])), [1]), matches);
  return leading(w, w.op("Gather", [kept, positions]), output, 2);
}

function raw(w: GradientWriter, signs: RandomSigns, output: string, kept: string): Projection {
  return { seed: w.times(signs.like(output), kept), signal: total(w, w.times(output, kept, output)) };
}

/** The mean over each sample's tokens, scaled to unit length. */
function pooled(w: GradientWriter, signs: RandomSigns, output: string, kept: string): Projection {
  const sum = w.apply("ReduceSum", [w.times(output, kept), [1]]);
  const length = w.apply("Max", [w.apply("ReduceL2", [sum, [2]]), 1e-12]);
  const [unit, v] = [w.over(sum, length), signs.like(sum)];
  const across = w.minus(v, w.times(unit, w.apply("ReduceSum", [w.times(v, unit), [2]])));
  const seed = w.op("Expand", [w.times(w.over(across, length), kept), w.shape(output)]);
  return { seed, signal: total(w, w.times(unit, unit)) };
}

/**
 * The seed's covariance is the softmax's Fisher information diag(p) − ppᵀ. The squared norm of an error is then twice
 * the KL divergence that it causes, and that of the logits is their variance under p.
 */
function fisher(w: GradientWriter, signs: RandomSigns, logits: string, kept: string): Projection {
  const sum = (tensor: string): string => w.apply("ReduceSum", [tensor, [-1]]);
  const p = w.op("Softmax", [logits]);
  const scaled = w.times(w.op("Sqrt", [p]), signs.like(logits));
  const centred = w.minus(logits, sum(w.times(p, logits)));
  return {
    seed: w.times(w.minus(scaled, w.times(p, sum(scaled))), kept),
    signal: total(w, w.times(sum(w.times(p, centred, centred)), kept)),
  };
}

/** The float outputs. If there are none, as after an ArgMax, the last float tensors before the outputs. */
function floatOutputs(w: GradientWriter): string[] {
  const names = new Set(w.graph.outputs.map(({ name }) => name));
  const floats = (): string[] => [...names].filter((name) => w.isFloat(name) && !w.graph.initializers.has(name));
  if (floats().length > 0) return floats();
  for (const node of w.graph.nodes.toReversed()) {
    if (!node.outputs.some((name) => names.has(name) && !w.isFloat(name)) || isOp(node, "Shape", "Size")) continue;
    for (const name of readsOf(node)) names.add(name);
  }
  return floats();
}

/** Returns the gradient of the projection for each tensor that is read, and the squared norm of all that is read. */
export function writeReadout(
  w: GradientWriter,
  signs: RandomSigns,
  batch: BatchSize,
): { seeds: Map<string, string>; signal: string } {
  const task = taskOf(w.graph);
  const project = task.output === "embeddings" ? pooled : task.output === "vocabulary" ? fisher : raw;
  const outputs = floatOutputs(w).slice(0, project === raw ? undefined : 1);
  const projections = outputs.map((output) =>
    project(w, signs, output, w.times(realSamples(w, output, batch), tokens(w, output, task.mask))),
  );
  return {
    seeds: new Map(projections.map(({ seed }, at) => [outputs[at], seed])),
    signal: w.apply("Sum", [0, ...projections.map(({ signal }) => signal)]),
  };
}
