import type { Json, JsonObject } from "../../util/json.js";
import { accepts, resolveConditions } from "./conditions.js";
import { type Entry, entriesByPath, type Path, pathId, placeOf, SpaceError } from "./definition.js";
import { Choices, type Range } from "./domain.js";
import { Enumeration } from "./enumeration.js";
import { Layout, valueAt } from "./layout.js";
import { readEntries, type Warn } from "./read-space.js";

export { SpaceError };

/** One parameter, with either its choices or its range. */
export interface Leaf {
  path: string[];
  values?: Json[];
  range?: Range;
}

/** A set of configurations. Each is nested JSON, with joint parameters expanded and inactive groups absent. */
export class Space {
  readonly layout: Layout;
  readonly grid: Enumeration;
  /** Every parameter, active or not, with joint parameters expanded. */
  readonly leaves: Leaf[];

  constructor(
    private readonly entries: readonly Entry[],
    readonly warnings: string[],
    readonly where?: string,
  ) {
    this.layout = new Layout(entries);
    this.grid = new Enumeration(this.layout.dimensions);
    this.leaves = entries.flatMap(leavesOf);
  }

  /** The number of distinct configurations, or undefined if a continuous range can be active. */
  get size(): bigint | undefined {
    return this.grid.size;
  }

  /** The configuration at `index` in a stable order. Index 0 has the first choice of every parameter. */
  at(index: bigint): JsonObject {
    return this.layout.decode(this.grid.at(index));
  }

  /** The configuration with the first choice of every list and the middle of every range. */
  first(): JsonObject {
    return this.layout.decode(this.layout.build((domain) => (domain instanceof Choices ? 0 : domain.middle())));
  }

  contains(params: JsonObject): boolean {
    return this.layout.encode(params).exact;
  }

  /**
   * Returns a subspace in which each top-level key that is not free is pinned to its value in `fixed`, even one outside
   * its choices, or is left out if `fixed` lacks it. Free keys keep their domains and conditions.
   */
  restrict(fixed: JsonObject, isFree: (topLevelKey: string) => boolean): Space {
    const pinned = Object.entries(structuredClone(fixed))
      .filter(([name, value]) => !isFree(name) && value !== undefined)
      .map(
        ([name, value]): Entry => ({ key: [name], paths: [[name]], domain: new Choices([[value]]), conditions: [] }),
      );
    const free = this.entries
      .filter(({ paths }) => paths.some(([name]) => isFree(name)))
      .map((entry) => dropPinnedMembers(entry, fixed, isFree))
      .filter(({ conditions }) => conditions.every((on) => isFree(on.path[0]) || accepts(on, valueAt(fixed, on.path))))
      .map((entry) => ({ ...entry, conditions: entry.conditions.filter(({ path }) => isFree(path[0])) }));
    const order = this.entries.flatMap(({ paths }) => paths.map(([name]) => name));
    const rank = ({ paths }: Entry): number => order.indexOf(paths[0][0]);
    const entries = [...pinned, ...dropOrphans(free)].sort((a, b) => rank(a) - rank(b));
    return new Space(entries, [], this.where);
  }
}

/** Parses a search space, or throws a `SpaceError`. `where` is put before the dotted key in every message. */
export function parseSpace(raw: unknown, { where }: { where?: string } = {}): Space {
  const warnings: string[] = [];
  const warn: Warn = (path, problem) => warnings.push(`${placeOf(path, where)} ${problem}`);
  try {
    return new Space(resolveConditions(readEntries(raw, warn), warn), warnings, where);
  } catch (error) {
    throw error instanceof SpaceError ? new SpaceError(error.path, error.problem, where) : error;
  }
}

function leavesOf({ paths, domain }: Entry): Leaf[] {
  if (!domain) return [];
  return paths.map((path, member) =>
    domain instanceof Choices ? { path, values: domain.column(member) } : { path, range: domain.range },
  );
}

/** Keeps the rows of a joint parameter that agree with its pinned members, or all rows if none agrees. */
function dropPinnedMembers(entry: Entry, fixed: JsonObject, isFree: (topLevelKey: string) => boolean): Entry {
  const free = entry.paths.map(([name]) => isFree(name));
  if (!(entry.domain instanceof Choices) || !free.includes(false)) return entry;
  const agreeing = entry.domain.rows.filter((row) =>
    entry.paths.every((path, member) => free[member] || accepts({ path, values: [row[member]] }, valueAt(fixed, path))),
  );
  const rows = (agreeing.length > 0 ? agreeing : entry.domain.rows).map((row) => row.filter((_, at) => free[at]));
  return { ...entry, paths: entry.paths.filter((_, at) => free[at]), domain: new Choices(rows) };
}

/** Drops the entries that are inside, or depend on, an entry that pinning has removed. */
function dropOrphans(entries: Entry[]): Entry[] {
  const byPath = entriesByPath(entries);
  const exists = (path: Path): boolean => path.length === 0 || byPath.has(pathId(path));
  const kept = entries.filter(
    ({ key, conditions }) => exists(key.slice(0, -1)) && conditions.every((on) => exists(on.path)),
  );
  return kept.length === entries.length ? kept : dropOrphans(kept);
}
