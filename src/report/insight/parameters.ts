// Turns the trials' nested parameters into flat columns, for charts, tables and statistics.

import { flatten, isObject, type Json, type JsonObject } from "../../util/json.js";
import { counted } from "../../util/words.js";
import { showValue } from "./show-params.js";
import { spreadOverDecades } from "./statistics.js";

/** One parameter's values, with an entry for each trial. An entry is undefined where the parameter was inactive. */
export type Parameter = { name: string } & (
  | { kind: "choice"; values: (string | undefined)[]; choices: string[] }
  | { kind: "number"; values: (number | undefined)[]; log: boolean }
);

/** These settings can name hundreds of layers, so each is one parameter. The noun is for counting its entries. */
const PER_LAYER = new Map([
  ["specific_layer_config", "rule"],
  ["layer_type_config", "rule"],
  ["exclude", "layer"],
]);
const LONGEST_LISTING = 48;
/** A numeric parameter with at most this many distinct values is shown as choices, which are easier to read. */
const FEW_NUMBERS = 5;

function listing(value: Json, noun: string): Json {
  if (typeof value !== "object" || value === null) return value;
  const size = Object.keys(value).length;
  const text = size > 0 && size < 5 ? showValue(value) : "";
  return text && text.length <= LONGEST_LISTING ? text : counted(size, noun);
}

function visit(group: JsonObject, prefix: string, found: (name: string, value: Json) => void): void {
  for (const [key, value] of Object.entries(group)) {
    const noun = PER_LAYER.get(prefix + key);
    if (noun) found(key, listing(value, noun));
    else if (isObject(value)) visit(value, `${prefix}${key.replace(/_params$/, "")}.`, found);
    else found(prefix + key, value);
  }
}

function parameterOf(name: string, column: (Json | undefined)[], sampledInLog: boolean): Parameter {
  const distinct = [...new Set(column)].filter((value) => value !== undefined && value !== null);
  const numbers = distinct.filter((value) => typeof value === "number");
  if (numbers.length === distinct.length && numbers.length > FEW_NUMBERS) {
    const values = column.map((value) => (value ?? undefined) as number | undefined);
    return {
      name,
      kind: "number",
      values,
      log: spreadOverDecades(numbers) || (sampledInLog && numbers.every((value) => value > 0)),
    };
  }
  // Only nested parameters can be inactive. A top-level one is absent when a stage left it at its default.
  const absent = name.includes(".") ? undefined : column.includes(null) ? "none" : "default";
  const label = (value: Json): string =>
    value === null ? "none" : typeof value === "number" ? String(value) : showValue(value);
  const values = column.map((value) => (value === undefined ? absent : label(value)));
  const choices = [...new Set(values)].filter((value) => value !== undefined);
  return { name, kind: "choice", values, choices: choices.sort(inReadingOrder) };
}

function inReadingOrder(a: string, b: string): number {
  return Number.parseFloat(a) - Number.parseFloat(b) || (a < b ? -1 : 1);
}

/** Returns the parameters that take more than one value, under dotted names such as `weight.symmetric`. */
export function varyingParameters(configurations: readonly JsonObject[], space: JsonObject = {}): Parameter[] {
  const settings = new Map(flatten(space).map(([path, value]) => [path.replaceAll("_params.", "."), value]));
  const columns = new Map<string, (Json | undefined)[]>();
  for (const [at, params] of configurations.entries()) {
    visit(params, "", (name, value) => {
      const column = columns.get(name) ?? new Array(configurations.length).fill(undefined);
      column[at] = value;
      columns.set(name, column);
    });
  }
  return [...columns]
    .map(([name, column]) => parameterOf(name, column, settings.get(`${name}.log`) === true))
    .filter((parameter) => parameter.kind === "number" || parameter.choices.length > 1);
}
