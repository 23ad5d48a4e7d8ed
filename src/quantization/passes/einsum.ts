// Rewrites an Einsum of an activation and constant weights as a MatMul, which has integer kernels. The activation becomes
// [...its own axes, depth] and the weights [depth, width], where depth joins the summed axes and width the weights' own.

import { ints, isOp, textAttribute } from "../../onnx/graph.js";
import { elementCount, floatTensor } from "../../onnx/tensor.js";
import type { PassContext, TensorInfoMap } from "./pass.js";
import { isInOrder, type Replacement, replaceNodes, transposed } from "./replace-nodes.js";

/** In a parsed term, this label stands for the ellipsis. */
const ELLIPSIS = ".";

/** The labels of each operand's axes, and those of the result's. */
function parseEquation(equation: string): { terms: string[][]; result: string[] } {
  const [left, right] = equation.replaceAll(" ", "").replaceAll("...", ELLIPSIS).split("->");
  const terms = left.split(",").map((term) => [...term]);
  const all = terms.flat();
  // Without an arrow, the result has the ellipsis, and then the labels that occur once, in alphabetical order.
  const implicit = all.filter((label) => all.indexOf(label) === all.lastIndexOf(label)).sort();
  return { terms, result: right === undefined ? implicit : [...right] };
}

function rewriteEinsum(replacement: Replacement, tensorInfo: TensorInfoMap): void {
  const { source } = replacement;
  if (!isOp(source, "Einsum") || source.inputs.length !== 2) return;
  const side = replacement.weight(1) ? 1 : 0;
  const weight = replacement.weight(side);
  if (!weight || weight.dims.length < 2 || replacement.weight(1 - side)) return;
  const { terms, result: resultTerm } = parseEquation(textAttribute(source, "equation", ""));
  const [inputTerm, weightLabels] = [terms[1 - side], terms[side]];
  const { rank, shape } = tensorInfo.get(source.inputs[1 - side]) ?? {};
  // An ellipsis of unknown length keeps one label, which will do as long as no axes have to be counted.
  const hidden =
    rank === undefined ? [ELLIPSIS] : Array.from({ length: rank - inputTerm.length + 1 }, (_, at) => `${at}`);
  const [labels, result] = [inputTerm, resultTerm].map((term) =>
    term.flatMap((label) => (label === ELLIPSIS ? hidden : [label])),
  );

  const summed = labels.filter((label) => weightLabels.includes(label));
  const rows = labels.filter((label) => !summed.includes(label));
  const columns = result.filter((label) => weightLabels.includes(label));
  const product = [...rows, ...columns];
  const sizeOf = (label: string): number => weight.dims[weightLabels.indexOf(label)];
  const sameLabels = (a: string[], b: string[]): boolean =>
    new Set(a).size === a.length && String(a.toSorted()) === String(b.toSorted());
  // Diagonals, sums within one operand, axes that both operands keep and axes that broadcast make no plain product.
  const plain = sameLabels(product, result) && sameLabels([...summed, ...columns], weightLabels);
  const broadcasts = summed.some((label) => sizeOf(label) === 1 || shape?.[labels.indexOf(label)] === 1);
  if (!plain || broadcasts || weightLabels.includes(ELLIPSIS) || summed.length === 0 || columns.length === 0) return;

  const before = [...rows, ...summed].map((label) => labels.indexOf(label));
  const after = result.map((label) => product.indexOf(label));
  const direct = isInOrder(before) && isInOrder(after) && summed.length === 1 && columns.length === 1;
  if (labels.includes(ELLIPSIS) && !direct) return;

  const reorder = (tensor: string, perm: number[]): string =>
    isInOrder(perm) ? tensor : replacement.op("Transpose", [tensor], { perm: ints(perm) });
  const reshape = (tensor: string, ends: number[]): string =>
    replacement.op("Reshape", [tensor, replacement.list(...rows.map(() => 0), ...ends)]);
  const [depth, width] = [summed, columns].map((some) => elementCount(some.map(sizeOf)));
  const order = [...summed, ...columns].map((label) => weightLabels.indexOf(label));
  const matrix = replacement.constant(floatTensor(transposed(weight, order).data, [depth, width]), source.inputs[side]);
  const input = reorder(source.inputs[1 - side], before);
  const output = replacement.layer("MatMul", [summed.length > 1 ? reshape(input, [depth]) : input, matrix]);
  replacement.output(reorder(columns.length > 1 ? reshape(output, columns.map(sizeOf)) : output, after));
}

export function rewriteEinsums({ model, tensorInfo }: PassContext): void {
  replaceNodes(model, (replacement) => rewriteEinsum(replacement, tensorInfo));
}
