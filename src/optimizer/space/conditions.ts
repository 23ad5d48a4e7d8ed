// Resolves and checks a search space's `only_if` conditions, which make one parameter depend on another.

import { distance } from "fastest-levenshtein";
import { didYouMean } from "../../util/errors.js";
import { canonicalJson, isObject, type Json } from "../../util/json.js";
import { type Condition, type Entry, entriesByPath, memberOf, type Path, pathId, SpaceError } from "./definition.js";
import { Choices, ContinuousRange } from "./domain.js";
import type { UnresolvedEntry, Warn } from "./read-space.js";

/** Turns each `only_if` into conditions on full paths, and checks that they can hold. */
export function resolveConditions(unresolved: readonly UnresolvedEntry[], warn: Warn): Entry[] {
  const byPath = entriesByPath(unresolved);
  return unresolved.map(({ onlyIf, ...entry }) => {
    const at = [...entry.key, "only_if"];
    const conditions = clausesOf(onlyIf, at).map(([name, values]): Condition => {
      const { path, target } = findTarget(name, entry.key, byPath);
      checkValues({ path, values }, target, at, warn);
      return { path, values };
    });
    return { ...entry, conditions };
  });
}

export function accepts({ values }: Condition, value: Json | undefined): boolean {
  if (value === undefined) return false;
  return values ? values.some((wanted) => canonicalJson(wanted) === canonicalJson(value)) : value !== null;
}

function clausesOf(onlyIf: Json | undefined, at: Path): [name: string, values: Json[] | undefined][] {
  if (onlyIf === undefined) return [];
  if (typeof onlyIf === "string") return [[onlyIf, undefined]];
  if (!isObject(onlyIf) || Object.keys(onlyIf).length === 0) {
    throw new SpaceError(at, "must be a parameter's name, or {name: value} with a value or a list of values.");
  }
  return Object.entries(onlyIf).map(([name, wanted]) => {
    const values = Array.isArray(wanted) ? wanted : [wanted];
    if (values.length === 0) throw new SpaceError(at, `the list for "${name}" is empty. Give it a value.`);
    return [name, values];
  });
}

/** Finds the parameter that a condition names, first in the group of `owner` and then in each enclosing group. */
function findTarget(name: string, owner: Path, byPath: Map<string, Entry>): { path: Path; target: Entry } {
  for (let depth = owner.length - 1; depth >= 0; depth--) {
    const path = descend(owner.slice(0, depth), name, byPath);
    const target = path && pathId(path) !== pathId(owner) && byPath.get(pathId(path));
    if (target) return { path, target };
  }
  const at = [...owner, "only_if"];
  if (descend(owner, name, byPath) || name === owner.at(-1) || name === owner.join(".")) {
    throw new SpaceError(at, `"${name}" makes a cycle: it is part of what the condition switches. Move it outside.`);
  }
  const names = [...new Set(byPath.values())].flatMap(({ paths }) => paths.map((path) => path.join(".")));
  throw new SpaceError(at, `there is no parameter "${name}".${didYouMean(name, names)}`);
}

/** Resolves a dotted name inside `scope`. A dot may separate two names or be part of one. */
function descend(scope: Path, name: string, byPath: Map<string, Entry>): Path | undefined {
  if (byPath.has(pathId([...scope, name]))) return [...scope, name];
  for (let dot = name.indexOf("."); dot >= 0; dot = name.indexOf(".", dot + 1)) {
    const group = [...scope, name.slice(0, dot)];
    const found = byPath.has(pathId(group)) && descend(group, name.slice(dot + 1), byPath);
    if (found) return found;
  }
  return undefined;
}

function checkValues(condition: Condition, target: Entry, at: Path, warn: Warn): void {
  const { path, values } = condition;
  const { domain } = target;
  const name = `"${path.join(".")}"`;
  if (domain instanceof Choices) {
    checkChoices(condition, domain.column(memberOf(target, path)), at, warn);
  } else if (values) {
    if (!domain) throw new SpaceError(at, `${name} is a group and has no value. Name a parameter inside it.`);
    if (domain instanceof ContinuousRange) {
      throw new SpaceError(at, `${name} is a continuous range, which never hits an exact value. Give it a step.`);
    }
    const stray = values.find((value) => Number.isNaN(domain.locate([value])));
    if (stray !== undefined) throw new SpaceError(at, `${JSON.stringify(stray)} is not a step of the range ${name}.`);
  }
}

/** A value that is not among the choices is refused if it looks like a typo. Others may be from a longer list. */
function checkChoices({ path, values }: Condition, choices: Json[], at: Path, warn: Warn): void {
  const name = `"${path.join(".")}"`;
  const owner = at[at.length - 2];
  for (const value of values ?? []) {
    if (accepts({ path, values: choices }, value) || !looksLikeTypo(value, choices, owner)) continue;
    throw new SpaceError(at, `${name} is never ${JSON.stringify(value)}. Use one of ${JSON.stringify(choices)}.`);
  }
  if (choices.some((choice) => accepts({ path, values }, choice))) return;
  const reason = values ? `never ${values.map((value) => JSON.stringify(value)).join(" or ")}` : "always null";
  warn(at.slice(0, -1), `is never active, because ${name} is ${reason}.`);
}

function looksLikeTypo(value: Json, choices: Json[], owner: string): boolean {
  const given = choices.filter((choice) => choice !== null);
  if (value === null || given.length === 0) return false;
  if (!given.some((choice) => typeof choice === typeof value)) return true;
  if (typeof value !== "string" || owner === `${value}_params`) return false;
  return given.some((choice) => typeof choice === "string" && isMisspelling(value, choice));
}

/** Names that differ by a number or a prefix, such as Int8, Int4 and UInt8, are not typos of each other. */
function isMisspelling(word: string, choice: string): boolean {
  const digits = (text: string): string => text.replace(/\D/g, "");
  if (digits(word) !== digits(choice) || word.endsWith(choice) || choice.endsWith(word)) return false;
  return distance(word.toLowerCase(), choice.toLowerCase()) <= 2;
}
