// Finds the outputs whose order or number of rows depends on computed values, which quantization changes a little.

import { constantsOf } from "../onnx/constants.js";
import { type Graph, isOp, type Node, numberAttribute, subgraphsOf } from "../onnx/graph.js";
import { sortNodes } from "../onnx/graph-index.js";

/** How an output depends on the last node before it that chooses rows. */
export interface Selection {
  /** The outputs of one selection have the same number. */
  id: number;
  /** `ranked` rows may come in any order. `filtered` ones keep theirs. `sized` ones only have a computed length. */
  kind: "ranked" | "filtered" | "sized";
  /** The number of rows, if it is a constant. */
  count?: number;
  /** Whether the rows certainly reach the output, as no operator on the way could have summed over them. */
  direct: boolean;
}

/** For each operator, the inputs whose values decide the size of its result. */
const SIZE_INPUTS: Record<string, number[] | undefined> = {
  Range: [0, 1, 2],
  ConstantOfShape: [0],
  Expand: [1],
  Tile: [1],
  Reshape: [1],
  Slice: [1, 2],
  Pad: [1],
  Resize: [2, 3],
  OneHot: [1],
  SplitToSequence: [1],
  Loop: [0, 1],
  If: [0],
};

const KEEPS_ROWS =
  /^(Gather.*|Compress|Slice|Split|Concat|Pad|Reshape|Flatten|Squeeze|Unsqueeze|Transpose|Expand|Tile|Identity|Cast.*|Add|Sub|Mul|Div|Mod|Floor|Min|Max|Clip|Where|Sigmoid|Exp|Sqrt|Relu|RoiAlign|(Deq|Q)uantizeLinear|ArrayFeatureExtractor|LabelEncoder)$/;

function merge(selections: (Selection | undefined)[]): Selection | undefined {
  const present = selections.filter((each) => each !== undefined);
  const [last] = present.toSorted((a, b) => b.id - a.id);
  return last && { ...last, direct: present.some(({ id, direct }) => direct && id === last.id) };
}

export function selectionsOf(root: Graph): Record<string, Selection> {
  const constants = constantsOf(root);
  const weights = [...constants].filter(([, { type, dims }]) => type.includes("float") && dims.length > 1);
  /** The tensors whose values may differ between two models. */
  const inexact = new Set(weights.map(([name]) => name));
  for (const { name, type } of root.inputs) if (type?.includes("float")) inexact.add(name);
  const selections = new Map<string, Selection | undefined>();
  let id = 0;

  const ownSelection = (node: Node, inherited: Selection | undefined): Selection | undefined => {
    const isInexact = (...inputs: number[]): boolean => inputs.some((at) => inexact.has(node.inputs[at]));
    if (isOp(node, "TopK") && isInexact(0)) {
      const k = node.inputs[1] ? constants.get(node.inputs[1])?.data[0] : numberAttribute(node, "k", 0);
      return { id: id++, kind: "ranked", count: k === undefined ? k : Number(k), direct: true };
    }
    if (isOp(node, "NonMaxSuppression") && isInexact(0, 1)) return { id: id++, kind: "ranked", direct: true };
    if ((isOp(node, "NonZero", "Unique") && isInexact(0)) || (isOp(node, "Compress") && isInexact(1))) {
      const ranked = inherited?.kind === "ranked" || numberAttribute(node, "sorted", 1) === 0;
      return { id: id++, kind: ranked ? "ranked" : "filtered", direct: true };
    }
    if (!isInexact(...(SIZE_INPUTS[node.op] ?? []))) return undefined;
    if (inherited?.direct || inherited?.kind === "sized") return { ...inherited, count: undefined };
    return { id: id++, kind: "sized", direct: false };
  };

  const visit = (source: Graph): void => {
    const graph = { ...source };
    sortNodes(graph);
    for (const node of graph.nodes) {
      const bodies = subgraphsOf(node);
      const readsInexact = node.inputs.some((name) => inexact.has(name));
      for (const { name } of readsInexact ? bodies.flatMap(({ inputs }) => inputs) : []) inexact.add(name);
      bodies.forEach(visit);
      // A Scatter puts the rows back in their fixed places.
      const read = node.op.startsWith("Scatter") ? node.inputs.slice(0, 1) : node.inputs;
      const merged = merge(read.map((name) => selections.get(name)));
      const inherited = merged && { ...merged, direct: merged.direct && KEEPS_ROWS.test(node.op) };
      const own = ownSelection(node, inherited);
      for (const [at, name] of node.outputs.entries()) {
        if (!name) continue;
        const results = bodies.map(({ outputs }) => outputs[at + Number(isOp(node, "Loop"))]?.name);
        if ((readsInexact && !isOp(node, "Shape", "Size")) || results.some((each) => inexact.has(each)))
          inexact.add(name);
        // Unique's inverse indices follow its input. TopK's values are often only a threshold for something else.
        const selection = isOp(node, "Unique") && at === 2 ? inherited : (own ?? inherited);
        const weakened = selection && isOp(node, "TopK") && at === 0 ? { ...selection, direct: false } : selection;
        selections.set(name, merge(results.map((each) => selections.get(each))) ?? weakened);
      }
    }
  };
  visit(root);
  return Object.fromEntries(
    root.outputs.flatMap(({ name }) => {
      const selection = selections.get(name);
      return selection ? [[name, selection]] : [];
    }),
  );
}
