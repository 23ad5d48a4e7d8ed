import type { JsonObject } from "../common/json.js";
import { accepts } from "./conditions.js";
import { type Entry, entriesByPath, type Path, pathId, valueAt } from "./definition.js";
import { Choices } from "./domain.js";

type IsFree = (topLevelKey: string) => boolean;

/** The entries of `Space.restrict`. */
export function restrictEntries(entries: readonly Entry[], fixed: JsonObject, isFree: IsFree): Entry[] {
  const pinned = Object.entries(structuredClone(fixed))
    .filter(([name, value]) => !isFree(name) && value !== undefined)
    .map(([name, value]): Entry => ({ key: [name], paths: [[name]], domain: new Choices([[value]]), conditions: [] }));
  const free = entries
    .filter(({ paths }) => paths.some(([name]) => isFree(name)))
    .map((entry) => dropPinnedMembers(entry, fixed, isFree))
    .filter(({ conditions }) => conditions.every((on) => isFree(on.path[0]) || accepts(on, valueAt(fixed, on.path))))
    .map((entry) => ({ ...entry, conditions: entry.conditions.filter(({ path }) => isFree(path[0])) }));
  const order = entries.flatMap(({ paths }) => paths.map(([name]) => name));
  const rank = ({ paths }: Entry): number => order.indexOf(paths[0][0]);
  return [...pinned, ...dropOrphans(free)].sort((a, b) => rank(a) - rank(b));
}

/** Keeps the rows of a joint parameter that agree with its pinned members; all of them if the pins are foreign to it. */
function dropPinnedMembers(entry: Entry, fixed: JsonObject, isFree: IsFree): Entry {
  const free = entry.paths.map(([name]) => isFree(name));
  if (!(entry.domain instanceof Choices) || !free.includes(false)) return entry;
  const agreeing = entry.domain.rows.filter((row) =>
    entry.paths.every((path, member) => free[member] || accepts({ path, values: [row[member]] }, valueAt(fixed, path))),
  );
  const rows = (agreeing.length > 0 ? agreeing : entry.domain.rows).map((row) => row.filter((_, at) => free[at]));
  return { ...entry, paths: entry.paths.filter((_, at) => free[at]), domain: new Choices(rows) };
}

/** Drops what lies in, or depends on, something that the pins have switched off. */
function dropOrphans(entries: Entry[]): Entry[] {
  const byPath = entriesByPath(entries);
  const exists = (path: Path): boolean => path.length === 0 || byPath.has(pathId(path));
  const kept = entries.filter(
    ({ key, conditions }) => exists(key.slice(0, -1)) && conditions.every((on) => exists(on.path)),
  );
  return kept.length === entries.length ? kept : dropOrphans(kept);
}
