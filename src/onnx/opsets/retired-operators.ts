// Writes the operators that ONNX has withdrawn, and that ONNX Runtime still runs, in terms of current ones.

import { createNode, type Graph, int, listAttribute, type Node, numberAttribute } from "../graph.js";
import { NodeRewriter, TO_THE_END } from "./node-rewriter.js";

type Conversion = (upgrade: NodeRewriter) => void;

/** Returns the node's first input times one of its attributes. */
function scaled(upgrade: NodeRewriter, attribute: string): string {
  const { node } = upgrade;
  return upgrade.compute("Mul", [node.inputs[0], upgrade.like(numberAttribute(node, attribute, 1))]);
}

function convertAffine(upgrade: NodeRewriter): void {
  upgrade.become("Add", [scaled(upgrade, "alpha"), upgrade.like(numberAttribute(upgrade.node, "beta", 0))]);
}

function convertImageScaler(upgrade: NodeRewriter): void {
  const given = listAttribute(upgrade.node, "bias");
  const bias = given?.length ? given : [0];
  upgrade.become("Add", [scaled(upgrade, "scale"), upgrade.like(bias, [bias.length, 1, 1])]);
}

function convertScale(upgrade: NodeRewriter): void {
  upgrade.become("Mul", [upgrade.node.inputs[0], upgrade.like(numberAttribute(upgrade.node, "scale", 1))]);
}

/** alpha · op(beta · x) */
function scaledActivation(op: string): Conversion {
  return (upgrade) => {
    const alpha = upgrade.like(numberAttribute(upgrade.node, "alpha", 1));
    upgrade.become("Mul", [upgrade.compute(op, [scaled(upgrade, "beta")]), alpha]);
  };
}

/** `scale` is the height and width of the result, and takes the place of the bottom and right borders. */
function convertCrop(upgrade: NodeRewriter): void {
  const { node } = upgrade;
  const [left, top, right, bottom] = listAttribute(node, "border") ?? [0, 0, 0, 0];
  const size = listAttribute(node, "scale");
  const ends = size?.length ? [top + size[0], left + size[1]] : [-bottom || TO_THE_END, -right || TO_THE_END];
  upgrade.become("Slice", [node.inputs[0], upgrade.list(top, left), upgrade.list(...ends), upgrade.list(2, 3)]);
}

/** Before opset 9, flags chose the axes and whether to divide. ONNX Runtime takes the mean over the batch too. */
function convertMeanVariance(upgrade: NodeRewriter): void {
  const { node } = upgrade;
  const axes = numberAttribute(node, "across_channels", 0) ? upgrade.list(0, 1, 2, 3) : upgrade.list(0, 2, 3);
  const meanOf = (tensor: string): string => upgrade.compute("ReduceMean", [tensor, axes]);
  const operands = [node.inputs[0], meanOf(node.inputs[0])];
  if (numberAttribute(node, "normalize_variance", 1)) {
    const centred = upgrade.compute("Sub", operands);
    upgrade.become("Div", [centred, upgrade.compute("Sqrt", [meanOf(upgrade.compute("Mul", [centred, centred]))])]);
  } else upgrade.become("Sub", operands);
}

/** The experimental operators of the first opsets. */
export const EXPERIMENTAL = new Map<string, Conversion>([
  ["Affine", convertAffine],
  ["Crop", convertCrop],
  ["DynamicSlice", (upgrade) => upgrade.rename("Slice")],
  ["ImageScaler", convertImageScaler],
  ["MeanVarianceNormalization", convertMeanVariance],
  ["ParametricSoftplus", scaledActivation("Softplus")],
  ["Scale", convertScale],
  ["ScaledTanh", scaledActivation("Tanh")],
]);

/** With `spatial: 0`, the parameters had a value for each element of a sample, and not for each channel. */
export function convertBatchNormalization(upgrade: NodeRewriter): void {
  const { node } = upgrade;
  const spatial = numberAttribute(node, "spatial", 1);
  upgrade.drop("spatial");
  if (spatial) return;
  const [input, gain, bias, mean, variance] = node.inputs;
  const padded = upgrade.compute("Add", [variance, upgrade.like(numberAttribute(node, "epsilon", 1e-5))]);
  const scale = upgrade.compute("Div", [gain, upgrade.compute("Sqrt", [padded])]);
  const shift = upgrade.compute("Sub", [bias, upgrade.compute("Mul", [mean, scale])]);
  upgrade.become("Add", [upgrade.compute("Mul", [input, scale]), shift]);
}

/**
 * In opset 8, every input and output of a Scan had a batch axis first, and an optional first input gave each sample's
 * length. This becomes a Scan over the batch, whose body is a Scan over one sample.
 */
export function convertBatchedScan(upgrade: NodeRewriter): void {
  const { node, scope } = upgrade;
  const { directions, ...attributes } = node.attributes;
  const namesFor = (tensors: string[]): string[] => tensors.map(() => upgrade.tensorName("sample"));
  const batched = node.inputs.filter(Boolean);
  const [inputs, outputs] = [namesFor(batched), namesFor(node.outputs)];
  const operands = inputs.slice(node.inputs[0] ? 1 : 0);
  const scan = createNode("Scan", operands, [...outputs], attributes);
  if (directions) scan.attributes.scan_input_directions = directions;
  const body: Graph = {
    name: "sample",
    nodes: [scan],
    initializers: new Map(),
    inputs: inputs.map((name) => ({ name })),
    outputs: outputs.map((name) => ({ name })),
  };
  if (node.inputs[0]) body.nodes = limitSteps(new NodeRewriter(scan, { ...scope, graph: body }), inputs[0]);
  node.inputs = batched;
  node.attributes = { body: { kind: "graph", value: body }, num_scan_inputs: int(batched.length) };
}

/** Scans only the first `length` steps, and fills the rest of each scanned output with zeros. */
function limitSteps(scan: NodeRewriter, length: string): Node[] {
  const { inputs, outputs } = scan.node;
  const states = inputs.length - numberAttribute(scan.node, "num_scan_inputs", 1);
  const [zero, one] = [scan.list(0), scan.list(1)];
  const steps = scan.compute("Reshape", [length, one]);
  const longest = scan.compute("Gather", [scan.compute("Shape", [inputs[states]]), zero]);
  const missing = scan.compute("Sub", [longest, steps]);
  const pads = scan.compute("Concat", [zero, missing], { axis: int(0) });
  for (let at = states; at < inputs.length; at++) inputs[at] = scan.compute("Slice", [inputs[at], zero, steps, zero]);
  for (let at = states; at < outputs.length; at++) {
    const short = scan.tensorName("short");
    scan.after.push(createNode("Pad", [short, pads, "", zero], [outputs[at]]));
    outputs[at] = short;
  }
  return scan.nodes();
}
