import { showShape } from "../../data/core/array.js";
import type { InspectedNode, Inspection, Port } from "../../tools/inspect.js";
import { counted, showBytes } from "../../util/words.js";
import { table } from "../terminal/print.js";

const showPort = ({ name, type, shape }: Port): string =>
  `${name}: ${type ?? "unknown type"} ${shape ? showShape(shape) : "of unknown shape"}`;

const showCounts = (counts: Iterable<[string, number]>): string =>
  [...counts].map(([name, count]) => `${count} ${name}`).join(", ");

function overview({ model, size_bytes, opset, domains, inputs, outputs, operators, weights }: Inspection): string {
  const sets = [`opset ${opset}`, ...Object.entries(domains).map((entry) => entry.join(" "))];
  return table([
    ["model", `${model}, ${showBytes(size_bytes)}, ${sets.join(", ")}`],
    ...inputs.map((port) => ["input", showPort(port)]),
    ...outputs.map((port) => ["output", showPort(port)]),
    ["operators", showCounts(Object.entries(operators))],
    ...Object.entries(weights).map(([type, { values, bytes }], at) => [
      at === 0 ? "constants" : "",
      `${counted(values, `${type} value`)}, ${showBytes(bytes)}`,
    ]),
  ]);
}

/** Lists each reason on one line, with the operators that it applies to. */
function byReason(heading: string, nodes: InspectedNode[]): string[] {
  const reasons = new Map<string | null, Map<string, number>>();
  for (const { reason, op } of nodes) {
    const counts = reasons.get(reason) ?? new Map<string, number>();
    reasons.set(reason, counts.set(op, (counts.get(op) ?? 0) + 1));
  }
  const lines = [...reasons].map(([reason, counts]) => `  ${showCounts(counts)}${reason ? `: ${reason}` : ""}`);
  return lines.length ? ["", heading, ...lines] : [];
}

function quantizableLines({ layers, other_nodes }: Inspection, everyNode: boolean): string[] {
  const total = layers.reduce((sum, { parameters }) => sum + parameters, 0);
  const rows = layers.map(({ name, op, weight_shape, parameters, weight_sqnr, reason }) => [
    name,
    op,
    weight_shape ? showShape(weight_shape) : "none",
    ...(parameters ? [showBytes(4 * parameters), `${((100 * parameters) / total).toFixed(1)}%`] : ["", ""]),
    weight_sqnr === null ? "" : `${weight_sqnr.toFixed(1)} dB`,
    reason ? `float: ${reason}` : "",
  ]);
  const header = ["layer", "op", "weights", "size", "share", "as int8"];
  const listed = layers.length
    ? [`${counted(layers.length, "layer")}, by the names that rules use:`, table([header, ...rows], "lllrrr")]
    : ["It has no layer with float weights, such as a Conv, MatMul or LSTM, so there is little to quantize."];
  if (everyNode) {
    const ways = { default: "yes", all: "with placement: all", never: "no" };
    const nodes = other_nodes.map(({ name, op, quantized, reason }) => [name, op, ways[quantized], reason ?? ""]);
    return [...listed, "", table([["other node", "op", "quantized", "why not by default"], ...nodes])];
  }
  const nodesQuantized = (way: InspectedNode["quantized"]): InspectedNode[] =>
    other_nodes.filter(({ quantized }) => quantized === way);
  return [
    ...listed,
    ...byReason("Quantized along with them:", nodesQuantized("default")),
    ...byReason("Float, unless placement is all:", nodesQuantized("all")),
    ...byReason("Never quantized:", nodesQuantized("never")),
  ];
}

function quantizedLines({ quantized_layers }: Inspection): string[] {
  const rows = quantized_layers.map(({ name, op, weight_shape, weight, activation }) => [
    name || "(unnamed)",
    op,
    weight_shape ? showShape(weight_shape) : "none",
    weight ?? "",
    activation,
  ]);
  return [
    ...(rows.length ? [table([["layer", "op", "weights", "stored as", "input"], ...rows]), ""] : []),
    "This model is quantized already. Search from its float original; `compare` checks one against the other.",
  ];
}

export function showInspection(inspection: Inspection, everyNode: boolean): string {
  const { already_quantized, problem, warnings } = inspection;
  const details = problem
    ? [`It can't be quantized: ${problem}`]
    : already_quantized
      ? quantizedLines(inspection)
      : quantizableLines(inspection, everyNode);
  return [overview(inspection), "", ...details, ...warnings.map((warning) => `\n${warning}`)].join("\n");
}
