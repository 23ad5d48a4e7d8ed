import type { Node } from "../../onnx/graph.js";
import type { Network } from "../network.js";
import { dataInputsOf, ruleOf } from "../operators.js";
import type { Params } from "../scheme/params.js";

export interface Candidates {
  network: Network;
  /** The nodes that may be quantized, in graph order. */
  nodes: readonly Node[];
  /** A node's results: its outputs, or those of the Relu or Clip that is folded into it. */
  resultsOf(node: Node): string[];
  /** False for a tensor that must reach the user unrounded. */
  mayRound(tensor: string): boolean;
}

export interface Selection {
  /** The nodes that read rounded activations. */
  readers: Node[];
  /** Those of them whose results are rounded too. */
  writers: Node[];
}

const isLinear = (node: Node): boolean => ruleOf(node)?.kind === "linear";

function everyOperator({ network, nodes, resultsOf, mayRound }: Candidates): Selection {
  const rounded = new Set<string>();
  const readers = nodes.filter((node) => {
    const input = node.inputs[dataInputsOf(node)[0]];
    if (ruleOf(node)?.follows && !rounded.has(input)) return false;
    if (!network.activationsInto(node).every((tensor) => isLinear(node) || mayRound(tensor))) return false;
    for (const tensor of [...network.activationsInto(node), ...resultsOf(node).filter(mayRound)]) rounded.add(tensor);
    return true;
  });
  return { readers, writers: readers };
}

/**
 * The layers, and the operators that lie between two of them and have integer kernels of their own. Any other
 * operator would only add rounding error, and conversions to pay for.
 */
function integerKernels({ network, nodes, resultsOf, mayRound }: Candidates): Selection {
  const layers = nodes.filter((node) => isLinear(node) && ruleOf(node)?.kernel);
  const integerOutput = layers.filter((node) => !ruleOf(node)?.floatOutput);
  const inputsOf = (some: Node[]): string[] => some.flatMap((node) => network.activationsInto(node));
  let bridges = nodes.filter((node) => !isLinear(node) && ruleOf(node)?.kernel && resultsOf(node).every(mayRound));
  for (let before = -1; before !== bridges.length; ) {
    before = bridges.length;
    const available = new Set([...inputsOf(layers), ...[...integerOutput, ...bridges].flatMap(resultsOf)]);
    const wanted = new Set(inputsOf([...layers, ...bridges]));
    bridges = bridges.filter(
      (node) =>
        network.activationsInto(node).every((tensor) => available.has(tensor)) &&
        resultsOf(node).some((tensor) => wanted.has(tensor)),
    );
  }
  return { readers: [...layers, ...bridges], writers: [...integerOutput, ...bridges] };
}

export const PLACEMENTS: Record<NonNullable<Params["placement"]>, (candidates: Candidates) => Selection> = {
  all: everyOperator,
  fused: integerKernels,
  inputs: ({ nodes }) => ({ readers: nodes.filter(isLinear), writers: [] }),
};
