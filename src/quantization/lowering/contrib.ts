// The integer kernels that ONNX Runtime has for whole operators, in its own domain. Each quantizes its input to uint8 on
// every run, as the dynamic kernel does.

import { CONTRIB_DOMAIN, createNode, ints, isOp, listAttribute, type Node, numberAttribute } from "../../onnx/graph.js";
import { floatTensor, int64Tensor } from "../../onnx/tensor.js";
import type { LayerScheme } from "../config/scheme.js";
import { isByteInteger } from "../formats/formats.js";
import type { Network } from "../ops/network.js";
import { otherWeightsOf } from "../ops/other-weights.js";
import type { ConstantPlan } from "../planning/constants.js";
import type { Kernel, KernelSite } from "../planning/plan.js";
import { writeQuantParams } from "./stored-weights.js";

/** A model that imports the domain needs ONNX Runtime anyway. */
function mayRun(
  { kernel, weight }: LayerScheme,
  { model }: Network,
  allowed = CONTRIB_DOMAIN in model.domains,
): boolean {
  if (!allowed || !weight || kernel === "float") return false;
  return isByteInteger(weight.dataType) && weight.granularity !== "Group";
}

/** Returns an LSTM's weights as [directions, depth, rows], their scales [directions, rows], and zero points of 0. */
function writeLstmWeights({ writer, store }: KernelSite, constant: ConstantPlan): [string, string, string] {
  const { stored, quantParams } = constant.weight;
  const [directions, rows] = stored.dims;
  const list = (...values: number[]): string => writer.constant(int64Tensor(values));
  const shape = quantParams.axis === undefined ? list(directions) : list(directions, rows);
  const { scales } = writeQuantParams(writer, constant.weight);
  const zero = writer.constant({ type: "int8", dims: [], data: Int8Array.of(0) });
  return [
    writer.op("Transpose", [store(constant)], { perm: ints([0, 2, 1]) }),
    writer.op(quantParams.groupSize ? "Reshape" : "Expand", [scales, shape]),
    writer.op("Expand", [zero, shape]),
  ];
}

/** An LSTM has this many inputs, counting the optional ones. The quantization parameters follow them. */
const LSTM_INPUTS = 8;

export const dynamicLstm: Kernel = {
  name: "dynamic_lstm",
  takes(node, scheme, network, params) {
    if (!isOp(node, "LSTM") || numberAttribute(node, "layout", 0) !== 0) return false;
    // The kernel has no zero point for each row.
    const centred = scheme.weight?.dataType === "Int8" && scheme.weight.symmetric;
    return centred && mayRun(scheme, network, params.contrib_ops) && otherWeightsOf(network.graph, node).length === 2;
  },
  input: "dynamic uint8",
  addsPairs: true,
  write(site) {
    const { writer, node, constants } = site;
    const [[w, ...ofW], [r, ...ofR]] = constants.map((constant) => writeLstmWeights(site, constant));
    const inputs = Array.from({ length: LSTM_INPUTS }, (_, at) => node.inputs[at] ?? "").toSpliced(1, 2, w, r);
    const { layout: _default, ...attributes } = node.attributes;
    writer.add({
      ...node,
      op: "DynamicQuantizeLSTM",
      domain: CONTRIB_DOMAIN,
      inputs: [...inputs, ...ofW, ...ofR],
      attributes,
    });
  },
};

/** QAttention has no attention bias, no heads of unequal sizes, no rotary embedding and no preallocated cache. */
function fitsQAttention(node: Node): boolean {
  const plain = ["do_rotary", "past_present_share_buffer"].every((name) => numberAttribute(node, name, 0) === 0);
  return plain && new Set(listAttribute(node, "qkv_hidden_sizes")).size <= 1 && !node.inputs.slice(5).some(Boolean);
}

export const dynamicAttention: Kernel = {
  name: "dynamic_attention",
  takes(node, scheme, network, params) {
    if (node.domain !== CONTRIB_DOMAIN || node.op !== "Attention" || !fitsQAttention(node)) return false;
    return mayRun(scheme, network, params.contrib_ops) && otherWeightsOf(network.graph, node).length === 1;
  },
  input: "dynamic uint8",
  addsPairs: true,
  write({ writer, node, constants: [constant], store }) {
    const [input, , given, mask = "", past] = node.inputs;
    const [codes, scale, zeroPoint] = [0, 1, 2].map(() => writer.freshName());
    writer.add(createNode("DynamicQuantizeLinear", [input], [codes, scale, zeroPoint]));
    const { scales, zeroPoints = "" } = writeQuantParams(writer, constant.weight);
    const bias = given || writer.constant(floatTensor(new Float32Array(constant.weight.stored.dims[1])));
    const inputs = [codes, store(constant), bias, scale, scales, mask, zeroPoint, zeroPoints, ...(past ? [past] : [])];
    const { qkv_hidden_sizes: _equal, rotary_embedding_dim: _unused, ...attributes } = node.attributes;
    writer.add({ ...node, op: "QAttention", inputs, attributes });
  },
};
