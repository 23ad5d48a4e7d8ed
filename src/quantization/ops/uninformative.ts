// Finds the tensors that the calibration data says nothing about, such as a cache of no steps or a recurrent state that
// is always zero. They will hold other values in use, so nothing may be fitted to them.

import { type Dataset, releaseBatch } from "../../data/core/dataset.js";
import { isOp, type Node, readsOf } from "../../onnx/graph.js";
import { isFloat } from "../../onnx/tensor.js";
import { RANDOM_OPS } from "../../runtime/repeatable-noise.js";
import { showNumber } from "../../util/words.js";
import { type Range, union } from "../statistics/distribution.js";
import { extremesOf } from "../statistics/histogram.js";
import { downstreamOf, type Network } from "./network.js";
import { operatorSpecOf } from "./operators.js";

/** A tensor that held one value, or none. */
export interface Cause {
  tensor: string;
  value?: number;
}

/** By tensor, the cause that makes it uninformative: itself, or one that it is computed from. */
export type Uninformative = ReadonlyMap<string, Cause>;

function causesAmong(ranges: Iterable<[string, Range]>): Cause[] {
  return [...ranges].flatMap(([tensor, { min, max }]) =>
    min < max ? [] : [{ tensor, value: min === max ? min : undefined }],
  );
}

/** The model's float inputs that never vary. On ordinary data, this reads only the first batch. */
export function unvariedInputs(data: Dataset): Cause[] {
  const ranges = new Map<string, Range>();
  for (let index = 0; index < data.batchCount && (index === 0 || causesAmong(ranges).length > 0); index++) {
    const batch = data.batch(index);
    for (const [name, tensor] of Object.entries(batch.feeds)) {
      if (!isFloat(tensor)) continue;
      const range = extremesOf(tensor.data);
      ranges.set(name, union([range, ranges.get(name) ?? range]));
    }
    releaseBatch(batch);
  }
  return causesAmong(ranges);
}

const SHAPE_READERS = ["Shape", "Size"];

/**
 * The causes among `inputs` and the observed `ranges`, and the tensors that are computed from them alone. A Concat of
 * one with other tensors counts too, as far as the next layer, because some of that layer's channels were never seen.
 */
export function uninformativeTensors(
  { graph }: Network,
  inputs: readonly Cause[],
  ranges: ReadonlyMap<string, Range> = new Map(),
): Uninformative {
  const names = new Set(graph.inputs.map(({ name }) => name));
  const sources = graph.nodes.filter(
    (node) => isOp(node, ...RANDOM_OPS) || readsOf(node).some((tensor) => names.has(tensor)),
  );
  const computed = downstreamOf(graph, sources, SHAPE_READERS);
  const dependsOnData = (tensor: string): boolean => names.has(tensor) || computed.has(tensor);
  // What is computed from shapes alone, such as a decoder's first queries, is just as constant in use.
  const observed = causesAmong(ranges).filter(({ tensor, value }) => value === undefined || dependsOnData(tensor));
  const found = new Map([...observed, ...inputs].map((cause) => [cause.tensor, cause]));
  const partial = new Set<string>();
  for (const node of found.size > 0 ? graph.nodes : []) {
    const operands = readsOf(node).filter(dependsOnData);
    const unknown = operands.filter((tensor) => found.has(tensor));
    if (unknown.length === 0 || isOp(node, ...SHAPE_READERS, ...RANDOM_OPS)) continue;
    const cause = found.get(unknown[0]) as Cause;
    const isPartial = unknown.length < operands.length || unknown.some((tensor) => partial.has(tensor));
    const passesOn =
      unknown.length < operands.length
        ? isOp(node, "Concat") && cause.value !== undefined
        : !isPartial || operatorSpecOf(node)?.kind !== "linear";
    for (const tensor of passesOn ? node.outputs.filter(Boolean) : []) {
      found.set(tensor, cause);
      if (isPartial) partial.add(tensor);
    }
  }
  return found;
}

/** The causes that reach a node's inputs or results. */
export function causesAt(network: Network, uninformative: Uninformative, node: Node): Cause[] {
  const tensors = [...network.activationsInto(node), ...network.activationsOutOf(node)];
  return tensors.flatMap((tensor) => uninformative.get(network.observedAs(tensor)) ?? uninformative.get(tensor) ?? []);
}

/** A model may have a cache for each of its layers. */
const MOST_NAMED = 3;

const listed = (names: readonly string[]): string =>
  names
    .slice(0, MOST_NAMED)
    .map((name) => `"${name}"`)
    .join(", ") + (names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : "");

/** Warnings that name the causes which reach these nodes. */
export function uninformativeWarnings(network: Network, uninformative: Uninformative, nodes: Iterable<Node>): string[] {
  const reached = [...nodes].map((node) => ({ node, causes: causesAt(network, uninformative, node) }));
  const all = [...new Set(reached.flatMap(({ causes }) => causes))];
  const kinds = [all.filter(({ value }) => value === undefined), all.filter(({ value }) => value !== undefined)];
  return kinds
    .filter((kind) => kind.length > 0)
    .map((kind) => {
      const [{ value }] = kind;
      const tensors = listed(kind.map(({ tensor }) => tensor));
      const names = reached.flatMap(({ node, causes }) =>
        causes.some((cause) => kind.includes(cause)) ? node.name : [],
      );
      const agree = kind.every((cause) => cause.value === value);
      const state = value === undefined ? "empty or NaN" : agree ? `always ${showNumber(value)}` : "constant";
      return (
        `The ${kind.length > 1 ? `tensors ${tensors} are` : `tensor ${tensors} is`} ${state} on the calibration data, so no ` +
        `range or weights were fitted for ${listed(names)}. If other values occur in use, add samples that have them.`
      );
    });
}
