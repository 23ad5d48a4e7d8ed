import type { Tolerance } from "../../evaluation/difference.js";
import type { Comparison } from "../../tools/compare/compare.js";
import type { LayersResult } from "../../tools/compare/compare-layers.js";
import { decibels } from "../../util/math.js";
import { counted, showBytes, showMilliseconds, showNumber } from "../../util/words.js";
import { showOptional, table } from "../terminal/print.js";

const MOST_NAMES = 5;

const showSqnr = (sqnr: number | null): string =>
  sqnr === null ? "-" : sqnr === decibels(1, 0) ? "equal" : `${sqnr.toFixed(1)} dB`;
const bothNames = (a: string, b: string | null): string => (b === null || a === b ? a : `${a} ~ ${b}`);

function showTolerance({ min_sqnr, atol, rtol }: Tolerance): string {
  const bound = [atol, rtol === undefined ? undefined : `${rtol}·|a|`].filter((term) => term !== undefined);
  return [min_sqnr !== undefined && `SQNR ≥ ${min_sqnr} dB`, bound.length > 0 && `|b − a| ≤ ${bound.join(" + ")}`]
    .filter(Boolean)
    .join(" and ");
}

function layerLines(
  { matched, samples, first_divergence, only_in_a, only_in_b }: LayersResult,
  passed: boolean,
): string[] {
  const rows = matched.map(({ name, name_b, op, sqnr, max_abs, rescaled }) => [
    bothNames(name, name_b),
    op,
    showSqnr(sqnr),
    rescaled ? "rescaled" : showOptional(max_abs),
    !passed && name === first_divergence ? "← first past the tolerance" : "",
  ]);
  const unmatched = Object.entries({ a: only_in_a, b: only_in_b }).flatMap(([side, names]) => {
    const more = names.length > MOST_NAMES ? ` and ${names.length - MOST_NAMES} more` : "";
    return names.length ? [`Only in ${side}: ${names.slice(0, MOST_NAMES).join(", ")}${more}.`] : [];
  });
  const lines = [
    ...(rows.length
      ? [table([[`layer (on ${counted(samples, "sample")})`, "op", "SQNR", "max abs"], ...rows], "llrr")]
      : []),
    ...(matched.some(({ rescaled }) => rescaled)
      ? ["rescaled: compared after a gain and offset per channel, which folding, CLE and smoothing leave behind."]
      : []),
    ...unmatched,
  ];
  return lines.length ? [...lines, ""] : [];
}

function modelTable({ a, b, accuracy, batch_size }: Comparison): string {
  const ratio = (key: "size_bytes" | "latency_ms"): string => `${(b[key] / a[key]).toFixed(2)}×`;
  const times = [a, b].map(({ latency_ms }) => showMilliseconds(latency_ms));
  return table(
    [
      ["", "a", "b"],
      ...(accuracy ? [["accuracy", showNumber(accuracy.a), showNumber(accuracy.b)]] : []),
      ["size", showBytes(a.size_bytes), showBytes(b.size_bytes), ratio("size_bytes")],
      ["latency", ...times, `${ratio("latency_ms")}  (batch of ${batch_size}, one thread)`],
    ],
    "lrr",
  );
}

function diagnosis({ first_divergence, suspect, kernels_differ, matched }: LayersResult): string[] {
  const lines = first_divergence ? [`The models first diverge at ${first_divergence}.`] : [];
  if (suspect) lines.push(`The cause may be ${suspect}, from where they differ by a gain or offset per channel.`);
  if (kernels_differ) {
    lines.push(
      "They agree much better with the runtime's fused kernels off, so those are at fault. On x86 CPUs without VNNI, " +
        "full-range int8 weights overflow in them: try reduce_range.",
    );
  }
  return lines.length || !matched.length ? lines : ["No layer is past the tolerance: they part after the last one."];
}

/** Formats the result of `compare`. The layers come first, so that "Passed" or "Failed" stays on the screen. */
export function showComparison(comparison: Comparison): string {
  const { a, b, outputs, agreement, layers, passed, samples } = comparison;
  const rows = outputs.map(({ name, name_b, sqnr, max_abs, cosine }) => [
    bothNames(name, name_b),
    showSqnr(sqnr),
    showOptional(max_abs),
    cosine?.toFixed(6) ?? "-",
  ]);
  const tolerance = showTolerance(comparison.tolerance);
  return [
    `a: ${a.path}\nb: ${b.path}\n`,
    ...(layers ? layerLines(layers, passed) : []),
    table([[`output (on ${counted(samples, "sample")})`, "SQNR", "max abs", "cosine"], ...rows], "lrrr"),
    ...(agreement === null ? [] : [`The top class agrees for ${showNumber(100 * agreement)}%.`]),
    "",
    modelTable(comparison),
    "",
    passed ? `Passed: every output has ${tolerance}.` : `Failed: the tolerance is ${tolerance}.`,
    ...outputs.flatMap(({ name, problem }) => (problem ? [`  ${name}: ${problem}`] : [])),
    ...(layers && !passed ? diagnosis(layers) : []),
  ].join("\n");
}
