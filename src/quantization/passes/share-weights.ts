// Passes that let layers read their weights directly, and layers with equal weights read one tensor.

import { allGraphs, isOp, listAttribute } from "../../onnx/graph.js";
import { fileRangeOf } from "../../onnx/lazy-tensor.js";
import { bytesOf, elementCount, isFloat, type Tensor } from "../../onnx/tensor.js";
import { SMALLEST_SHARED } from "../ops/shared-weights.js";
import { liftConstants } from "./fold-constants.js";
import type { PassContext } from "./pass.js";
import { replaceNodes, transposed } from "./replace-nodes.js";

/** Constant folding covers only the main graph, and exporters leave a Transpose before many a MatMul in a body. */
export function foldBodyTransposes(context: PassContext): void {
  let folded = false;
  replaceNodes(context.model, (replacement) => {
    const { source } = replacement;
    const weight = isOp(source, "Transpose") ? replacement.weight(0) : undefined;
    if (!weight) return;
    const perm = listAttribute(source, "perm") ?? [...weight.dims.keys()].reverse();
    const name = replacement.constant(transposed(weight, perm), source.inputs[0]);
    replacement.output(replacement.op("Identity", [name]));
    folded = true;
  });
  if (folded) liftConstants(context);
}

/** Folding a Transpose or a factor makes a copy of a shared weight for each layer. This merges the copies again. */
export function mergeEqualWeights({ model }: PassContext): void {
  const byShape = new Map<string, Tensor[]>();
  for (const { initializers } of allGraphs(model.graph)) {
    for (const [name, tensor] of initializers) {
      const isWeight = isFloat(tensor) && tensor.dims.length > 1 && elementCount(tensor.dims) >= SMALLEST_SHARED;
      // A weight that is still in its file is no copy, and reading it would be slow.
      if (!isWeight || fileRangeOf(tensor)) continue;
      const earlier = byShape.get(String(tensor.dims)) ?? [];
      const equal = earlier.find((other) => Buffer.compare(bytesOf(other), bytesOf(tensor)) === 0);
      if (equal) initializers.set(name, equal);
      else byShape.set(String(tensor.dims), [...earlier, tensor]);
    }
  }
}
