// Splits ONNX Runtime's fused operators into the standard ones that they stand for, so that every kernel and algorithm
// applies to their weights. The runtime fuses whatever stays float again as it loads the model.

import {
  CONTRIB_DOMAIN,
  float,
  int,
  listAttribute,
  type Node,
  numberAttribute,
  textAttribute,
} from "../../onnx/graph.js";
import { ELEMENT_TYPES, floatTensor, int64Tensor } from "../../onnx/tensor.js";
import type { PassContext } from "./pass.js";
import { type Replacement, replaceNodes, transposed } from "./replace-nodes.js";

/** The standard activations that can be fused, each with its attributes in the order of `activation_params`. */
const ACTIVATIONS: Record<string, string[] | undefined> = {
  "": [],
  Clip: [],
  Elu: ["alpha"],
  HardSigmoid: ["alpha", "beta"],
  HardSwish: [],
  LeakyRelu: ["alpha"],
  Relu: [],
  Selu: ["alpha", "gamma"],
  Sigmoid: [],
  Softplus: [],
  Softsign: [],
  Tanh: [],
  ThresholdedRelu: ["alpha"],
};

/** Splits a FusedConv, which computes activation(Conv(x, w, b) + z), or a FusedGemm. */
function splitActivation(replacement: Replacement, op: "Conv" | "Gemm"): void {
  const { source } = replacement;
  const activation = textAttribute(source, "activation", "");
  const names = ACTIVATIONS[activation];
  if (!names || !replacement.weight(1)) return;
  const own = Object.entries(source.attributes).filter(([name]) => !name.startsWith("activation"));
  let output = replacement.layer(op, source.inputs.slice(0, source.inputs[2] ? 3 : 2), Object.fromEntries(own));
  if (source.inputs[3]) output = replacement.op("Add", [output, source.inputs[3]]);
  const listed = listAttribute(source, "activation_params") ?? [];
  const attributes = names.flatMap((name, at) => {
    const value = at < listed.length ? float(listed[at]) : source.attributes[`activation_${name}`];
    return value ? [[name, value] as const] : [];
  });
  const bounds = activation === "Clip" ? listed.map((bound) => replacement.constant(floatTensor([bound], []))) : [];
  replacement.output(
    activation ? replacement.op(activation, [output, ...bounds], Object.fromEntries(attributes)) : output,
  );
}

function splitMatMul(replacement: Replacement): void {
  const { source } = replacement;
  const stored = replacement.weight(1);
  const isSet = (name: string): boolean => numberAttribute(source, name, 0) !== 0;
  if (stored?.dims.length !== 2 || ["transA", "transBatchA", "transBatchB"].some(isSet)) return;
  const alpha = numberAttribute(source, "alpha", 1);
  const weight = transposed(stored, isSet("transB") ? [1, 0] : [0, 1]);
  const scaled =
    alpha === 1
      ? weight
      : floatTensor(
          weight.data.map((value) => value * alpha),
          weight.dims,
        );
  const name = scaled === stored ? source.inputs[1] : replacement.constant(scaled, source.inputs[1]);
  replacement.output(replacement.layer("MatMul", [source.inputs[0], name]));
}

/** LayerNorm(words[ids] + positions[position ids] + segments[segment ids]), and the length of each row of the mask. */
function splitEmbedding(replacement: Replacement): void {
  const { source } = replacement;
  const [ids, segmentIds, words, positions, segments, gain, bias, mask, givenPositions] = source.inputs;
  if (!replacement.weight(2)) return;
  const scalar = (value: number): string => replacement.constant(int64Tensor([value], []));
  const lookUp = (part: string, table: string, rows: string): string =>
    replacement.layer("Gather", [table, rows], {}, `${source.name}/${part}`);
  const lengthOf = (tensor: string): string => replacement.op("Gather", [replacement.op("Shape", [tensor]), scalar(1)]);
  const positionIds = givenPositions || replacement.op("Range", [scalar(0), lengthOf(ids), scalar(1)]);
  let sum = replacement.op("Add", [lookUp("words", words, ids), lookUp("positions", positions, positionIds)]);
  if (segmentIds && segments) sum = replacement.op("Add", [sum, lookUp("segments", segments, segmentIds)]);
  const epsilon = float(numberAttribute(source, "epsilon", 1e-12));
  replacement.output(replacement.op("LayerNormalization", [sum, gain, bias], { epsilon }));
  if (source.outputs[2]) replacement.output(sum, 2);
  if (!source.outputs[1]) return;
  const int32 = (value: number): string =>
    replacement.constant({ type: "int32", dims: [], data: Int32Array.of(value) });
  // Without a mask, the operator gives lengths of 0.
  const counted = mask
    ? replacement.op("Cast", [replacement.op("Equal", [mask, int32(1)])], { to: int(ELEMENT_TYPES.int32.code) })
    : replacement.op("Mul", [ids, int32(0)]);
  replacement.output(replacement.op("ReduceSum", [counted, replacement.list(1)], { keepdims: int(0) }), 1);
}

const SPLITTERS: Record<Node["op"], ((replacement: Replacement) => void) | undefined> = {
  EmbedLayerNormalization: splitEmbedding,
  FusedConv: (replacement) => splitActivation(replacement, "Conv"),
  FusedGemm: (replacement) => splitActivation(replacement, "Gemm"),
  FusedMatMul: splitMatMul,
  TransposeMatMul: splitMatMul,
};

export function splitFusedOperators({ model }: PassContext): void {
  replaceNodes(model, (replacement) => {
    const { domain, op } = replacement.source;
    if (domain === CONTRIB_DOMAIN) SPLITTERS[op]?.(replacement);
  });
}
