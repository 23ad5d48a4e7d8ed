// Reads and checks a search space in Quark's syntax: lists, ranges, joint parameters and nested groups.

import { didYouMean } from "../../util/errors.js";
import { isObject, type Json } from "../../util/json.js";
import { type Entry, type Path, pathId, SpaceError } from "./definition.js";
import { Choices, ContinuousRange, type Domain, type Range, SteppedRange } from "./domain.js";

/** This limit also stops an object that contains itself, which a YAML alias can make. */
const MAX_DEPTH = 32;
const MAX_ENTRIES = 10_000;
const NUM_ITER_LR = ["num_iterations", "learning_rate"];

export type Warn = (path: Path, problem: string) => void;

/** An entry whose `only_if` is not resolved yet, because that needs all the other entries. */
export interface UnresolvedEntry extends Entry {
  onlyIf?: Json;
}

/** Lists the groups and parameters of a space, in the order in which the user wrote them. */
export function readEntries(raw: unknown, warn: Warn): UnresolvedEntry[] {
  if (!isPlainObject(raw)) throw new SpaceError([], 'must be an object of parameters, such as {"x": [1, 2]}.');
  if (Object.hasOwn(raw, "only_if")) throw new SpaceError(["only_if"], "belongs inside a group, not at the top.");
  const unresolved: UnresolvedEntry[] = [];
  readGroup(raw, [], unresolved, warn);
  return unresolved;
}

function readGroup(group: Record<string, unknown>, scope: Path, unresolved: UnresolvedEntry[], warn: Warn): void {
  if (scope.length > MAX_DEPTH) throw new SpaceError(scope, `groups nest at most ${MAX_DEPTH} deep. Flatten it.`);
  const definedBy = new Map<string, string>();
  for (const [name, raw] of Object.entries(group)) {
    const key = [...scope, name];
    if (name === "only_if") continue;
    if (NUM_ITER_LR.includes(name) && Object.hasOwn(group, "NumIterLR")) {
      warn(key, "is ignored, because NumIterLR beside it sets num_iterations and learning_rate. Remove one of them.");
      continue;
    }
    const paths = membersOf(key).map((member) => [...scope, member]);
    for (const path of paths) {
      const other = definedBy.get(pathId(path));
      if (other) throw new SpaceError(key, `defines "${path.at(-1)}" twice: "${other}" has it already. Keep one.`);
      definedBy.set(pathId(path), name);
    }
    const entry = readEntry(raw, key, paths);
    if (unresolved.push(entry) > MAX_ENTRIES) {
      throw new SpaceError(key, `a space holds at most ${MAX_ENTRIES} parameters and groups.`);
    }
    if (!entry.domain && isPlainObject(raw)) readGroup(raw, key, unresolved, warn);
  }
}

function membersOf(key: Path): string[] {
  const name = key[key.length - 1];
  if (name === "NumIterLR") return NUM_ITER_LR;
  const members = name.includes(",") ? name.split(",").map((member) => member.trim()) : [name];
  if (members.includes("")) throw new SpaceError(key, 'has an empty name. A joint parameter is written "a,b".');
  return members;
}

function readEntry(raw: unknown, key: Path, paths: Path[]): UnresolvedEntry {
  const entry = { key, paths, conditions: [] };
  if (paths.length > 1 || !isPlainObject(raw)) return { ...entry, domain: readChoices(raw, key, paths) };
  const domain = readDomain(raw, key);
  const onlyIf = Object.hasOwn(raw, "only_if") ? copyJson(raw.only_if, [...key, "only_if"], 0) : undefined;
  return { ...entry, domain, onlyIf };
}

/** Returns undefined for a group. As in Quark, a list inside a group may be `{type: categorical, choices}`. */
function readDomain(raw: Record<string, unknown>, key: Path): Domain | undefined {
  const { type, choices, only_if: _condition, ...others } = raw;
  if (key.length > 1 && type === "categorical" && Array.isArray(choices) && Object.keys(others).length === 0) {
    return readChoices(choices, key, [key]);
  }
  return looksLikeRange(raw) ? readRange(raw, key) : undefined;
}

function readChoices(raw: unknown, key: Path, paths: Path[]): Choices {
  const list = Array.from(Array.isArray(raw) ? raw : [raw], (choice) => copyJson(choice, key, 0));
  if (list.length === 0) throw new SpaceError(key, "the list is empty. Give it a choice; [null] stands for none.");
  if (paths.length === 1) return new Choices(list.map((choice) => [choice]));
  const rows = list.map((row) => {
    if (Array.isArray(row) && row.length === paths.length) return row;
    const shape = `[${paths.map((path) => path.at(-1)).join(", ")}]`;
    throw new SpaceError(key, `each choice lists ${paths.length} values: [${shape}, …]. Found ${JSON.stringify(row)}.`);
  });
  return new Choices(rows);
}

function copyJson(value: unknown, key: Path, depth: number): Json {
  if (depth > MAX_DEPTH) throw new SpaceError(key, `a value nests at most ${MAX_DEPTH} deep.`);
  if (value === null || typeof value === "string" || typeof value === "boolean") return value;
  // Adding 0 turns −0 into 0, as storing it would.
  if (typeof value === "number" && Number.isFinite(value)) return value + 0;
  if (Array.isArray(value)) return Array.from(value, (item) => copyJson(item, key, depth + 1));
  if (isPlainObject(value)) {
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, copyJson(item, key, depth + 1)]));
  }
  const shown = typeof value === "number" || value === undefined ? value : Object(value).constructor?.name;
  throw new SpaceError(key, `${shown} is not a JSON value. Use null, booleans, finite numbers, text, lists, objects.`);
}

function isPlainObject(value: unknown): value is Record<string, unknown> {
  return isObject(value) && Object.prototype.toString.call(value) === "[object Object]";
}

const KEYS = ["type", "low", "high", "step", "log", "only_if"];

/** Tells a range, even a faulty one, from a group, which may also have a parameter called `type`. */
function looksLikeRange({ type, low, high, choices }: Record<string, unknown>): boolean {
  if (type === "int" || type === "float" || type === "categorical") return true;
  if (typeof type === "string" && choices !== undefined) return true;
  return [low, high].every((bound) => typeof bound === "number" || typeof bound === "string");
}

function readRange(raw: Record<string, unknown>, path: Path): Domain {
  const type = readType(raw, path);
  for (const key of Object.keys(raw).filter((name) => !KEYS.includes(name))) {
    throw new SpaceError([...path, key], `a range takes type, low, high, step and log.${didYouMean(key, KEYS)}`);
  }
  const number = (key: string): number => readNumber(raw[key], type, [...path, key]);
  const range: Range = { type, low: number("low"), high: number("high") };
  if (raw.step != null) range.step = number("step");
  if (raw.log != null && typeof raw.log !== "boolean") throw new SpaceError([...path, "log"], "must be true or false.");
  if (raw.log) range.log = true;
  checkBounds(range, path);
  return type === "int" || range.step || range.low === range.high
    ? new SteppedRange(range)
    : new ContinuousRange(range);
}

function readType({ type, choices }: Record<string, unknown>, path: Path): Range["type"] {
  if (type === "int" || type === "float") return type;
  if (type === "categorical" || choices !== undefined) {
    const list = Array.isArray(choices) && choices.every((choice) => Object(choice) !== choice) ? choices : ["a", "b"];
    const shown = list.map((choice) => (typeof choice === "string" ? JSON.stringify(choice) : String(choice)));
    throw new SpaceError(path, `a categorical parameter is a plain list. Write ${path.at(-1)}: [${shown.join(", ")}].`);
  }
  throw new SpaceError(type === undefined ? path : [...path, "type"], 'a range needs type: "int" or type: "float".');
}

function readNumber(value: unknown, type: Range["type"], path: Path): number {
  if (value === undefined) throw new SpaceError(path, "is missing. A range needs low and high.");
  if (typeof value !== "number" || !Number.isFinite(value)) {
    throw new SpaceError(path, `must be a finite number${typeof value === "string" ? ", without quotes" : ""}.`);
  }
  if (type === "int" && !Number.isSafeInteger(value)) {
    throw new SpaceError(path, `${value} is not a whole number below 2^53. Change it, or use type: "float".`);
  }
  return value;
}

function checkBounds({ type, low, high, step, log }: Range, path: Path): void {
  if (low > high) throw new SpaceError(path, `low (${low}) is above high (${high}). Swap them.`);
  if (log && low <= 0) throw new SpaceError(path, `a log range needs low above 0, not ${low}.`);
  if (high - low >= (type === "int" ? Number.MAX_SAFE_INTEGER : Infinity)) {
    throw new SpaceError(path, "the range is too wide to compute with. Narrow it.");
  }
  if (step === undefined) return;
  if (step <= 0) throw new SpaceError([...path, "step"], `must be above 0, not ${step}.`);
  if (type === "float" && step < 1e-14 * Math.max(Math.abs(low), Math.abs(high))) {
    throw new SpaceError([...path, "step"], `${step} is too fine to tell values apart. Raise it, or leave it out.`);
  }
}
