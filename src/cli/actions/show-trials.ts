import type { SearchTrial } from "../../execution/events.js";
import { showValue } from "../../report/insight/show-params.js";
import { canonicalJson, flatten, type Json } from "../../util/json.js";
import { showBytes, showNumber } from "../../util/words.js";
import { table } from "../terminal/print.js";

/** Formats a CSV cell. Text that starts like a formula gets an apostrophe, so that a spreadsheet won't run it. */
function csvCell(value: Json | undefined): string {
  if (value === null || value === undefined) return "";
  if (typeof value === "number" || typeof value === "boolean") return String(value);
  const text = (typeof value === "string" ? value : JSON.stringify(value)).replace(/^(?=\s*[=+\-@]|[\t\r])/, "'");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

export function trialsAsCsv(trials: readonly SearchTrial[]): string {
  const rows = trials.map(({ params, metrics, ...columns }) => new Map(flatten({ ...columns, metrics, params })));
  const names = [...new Set(["number", "stage", "state", "value", "error", ...rows.flatMap((row) => [...row.keys()])])];
  const lines = [names, ...rows.map((row) => names.map((name) => row.get(name)))];
  return lines.map((cells) => `${cells.map(csvCell).join(",")}\r\n`).join("");
}

/** Formats trials for the terminal, with only the parameters that differ between them. */
export function trialsAsTable(trials: readonly SearchTrial[], metric: string, best: number | null | undefined): string {
  const flat = trials.map(({ params }) => {
    const { specific_layer_config: rules, ...others } = params;
    return new Map([...flatten(others), ...(rules ? [["specific_layer_config", rules] as const] : [])]);
  });
  const varies = (name: string): boolean =>
    flat.some((row) => canonicalJson(row.get(name)) !== canonicalJson(flat[0].get(name)));
  const names = [...new Set(flat.flatMap((row) => [...row.keys()]))].filter(
    (name) => flat.length === 1 || varies(name),
  );
  const rows = trials.map(({ number, stage, state, value, size_bytes, seconds, error }, at) => [
    `${number === best ? "* " : ""}${number}`,
    stage,
    state,
    value === null ? "" : `${state === "pruned" ? "~" : ""}${showNumber(value)}`,
    size_bytes === null ? "" : showBytes(size_bytes),
    seconds?.toFixed(1) ?? "",
    error?.replace(/\s+/g, " ") ??
      names
        .filter((name) => (flat[at].get(name) ?? null) !== null)
        .map((name) => `${name.replace("_params.", ".")}=${showValue(flat[at].get(name) as Json)}`)
        .join(" "),
  ]);
  return table(
    [["trial", "stage", "state", metric, "size", "s", "parameters that vary, or the error"], ...rows],
    "rllrrr",
  );
}
