import { InputError } from "../../util/errors.js";
import type { Json } from "../../util/json.js";
import type { Domain } from "./domain.js";

export type Path = string[];

/** A condition holds when the entry at `path` is active and has one of `values` (by default, anything but null). */
export interface Condition {
  path: Path;
  values?: Json[];
}

/** A parameter, or a group when it has no domain. A space is a list of these, each after the group that holds it. */
export interface Entry {
  /** The key as the user wrote it, for messages. */
  key: Path;
  /** Where its values go in `params`: one path, or several for a joint parameter. */
  paths: Path[];
  domain?: Domain;
  /** The entry's own conditions. Those of the enclosing groups apply too. */
  conditions: Condition[];
}

/** A fault in a search space. `path` leads from the top of the space to the key at fault. */
export class SpaceError extends InputError {
  constructor(
    readonly path: Path,
    readonly problem: string,
    where?: string,
  ) {
    super(`${placeOf(path, where)}: ${problem}`);
  }
}

export function placeOf(path: Path, where?: string): string {
  return (where ? [where, ...path] : path).join(".") || "search space";
}

/** Turns a path into a map key. Joining with dots would be ambiguous, because layer names contain dots. */
export function pathId(path: Path): string {
  return JSON.stringify(path);
}

/** Maps each `pathId` to the entry that defines that path. */
export function entriesByPath(entries: readonly Entry[]): Map<string, Entry> {
  return new Map(entries.flatMap((entry) => entry.paths.map((path) => [pathId(path), entry])));
}

/** The index of `path` among the members of a joint parameter. */
export function memberOf(entry: Entry, path: Path): number {
  return entry.paths.findIndex((own) => own.at(-1) === path.at(-1));
}
