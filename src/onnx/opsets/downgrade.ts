// Converts a finished model down to the opset of the file that it came from, or as near to that as its nodes allow. It
// goes down one opset at a time, and stops at the first that has a node with no equal in the one before.

import { irVersionOf, OLDEST_IR_VERSION } from "../encode.js";
import { allGraphs, cloneModel, type Model, removeUnused, tensorNamer } from "../graph.js";
import type { ElementType } from "../tensor.js";
import { HISTORY } from "./history.js";
import { type NodeRewriter, rewriteNodes } from "./node-rewriter.js";
import { REVERSALS } from "./reversals.js";

type KnownTensors = Parameters<typeof rewriteNodes>[1];

/** Returns a test of whether a node uses an operator, attribute or type that `opset` added. It drops new defaults. */
function usesAdditions(opset: number): (rewriter: NodeRewriter) => boolean {
  const { operators, attributes, types } = HISTORY[opset];
  const newOperators = new Set(operators.split(" "));
  const newTypes = new Map(
    types.flatMap(([names, places]) => places.split(" ").map((place) => [place, names.split(" ")] as const)),
  );
  return (rewriter) => {
    const { node, scope } = rewriter;
    if (newOperators.has(node.op)) return true;
    for (const [name, usual] of Object.entries(attributes[node.op] ?? {})) {
      if (node.attributes[name] && node.attributes[name].value !== usual) return true;
      rewriter.drop(name);
    }
    const hasNewType = (side: string) => (tensor: string, index: number) => {
      const added = newTypes.get(`${node.op}.${side}${index}`) ?? newTypes.get(`${node.op}.${side}*`);
      return added?.includes(scope.typeOf(tensor) as ElementType);
    };
    return node.inputs.some(hasNewType("i")) || node.outputs.some(hasNewType("o"));
  };
}

/** Returns the model in the opset before its own, if it can be written there. */
function stepDown(source: Model, known: KnownTensors, freshName: () => string): Model | undefined {
  const model = cloneModel(source);
  const reversals = REVERSALS.filter(([opset]) => opset === model.opset);
  const isNew = usesAdditions(model.opset);
  let possible = true;
  rewriteNodes(model.graph, known, freshName, (rewriter) => {
    const reverse = reversals.find(([, ops]) => ops.includes(rewriter.node.op))?.[2];
    possible &&= (reverse?.(rewriter) ?? true) && !isNew(rewriter);
  });
  return possible ? { ...model, opset: model.opset - 1 } : undefined;
}

/** The oldest file format that has the type. */
function irVersionFor(type: ElementType): number {
  return type.includes("int4") ? 10 : type.includes("float8") ? 9 : OLDEST_IR_VERSION;
}

/** `known` has the types and ranks of the float model's tensors. A model that was not prepared is left as it is. */
export function restoreOpset({ original, ...source }: Model, known: KnownTensors): Model {
  if (!original) return source;
  const unique = tensorNamer(source.graph);
  let named = 0;
  const freshName = (): string => unique(`v${(named++).toString(36)}`);
  let model = source;
  while (model.opset > original.opset && model.opset in HISTORY) {
    const older = stepDown(model, known, freshName);
    if (!older) break;
    model = older;
  }
  const graphs = allGraphs(model.graph);
  if (model !== source) for (const graph of graphs.toReversed()) removeUnused(graph);
  const irVersion = Math.max(
    model.opset > original.opset ? irVersionOf(model.opset) : 0,
    original.irVersion ?? irVersionOf(original.opset),
    ...new Set(graphs.flatMap(({ initializers }) => [...initializers.values()].map(({ type }) => irVersionFor(type)))),
  );
  return { ...model, irVersion };
}
