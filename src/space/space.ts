import type { Json, JsonObject } from "../common/json.js";
import { resolveConditions } from "./conditions.js";
import { type Entry, placeOf, SpaceError } from "./definition.js";
import { Choices, type Range } from "./domain.js";
import { Grid } from "./grid.js";
import { Layout } from "./layout.js";
import { readEntries, type Warn } from "./read.js";
import { restrictEntries } from "./restrict.js";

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
  readonly grid: Grid;
  /** Every parameter, active or not, with joint parameters expanded. */
  readonly leaves: Leaf[];

  constructor(
    private readonly entries: readonly Entry[],
    readonly warnings: string[],
    readonly where?: string,
  ) {
    this.layout = new Layout(entries);
    this.grid = new Grid(this.layout.dimensions);
    this.leaves = entries.flatMap(leavesOf);
  }

  /** How many distinct configurations there are; undefined when a continuous range can be active. */
  get size(): bigint | undefined {
    return this.grid.size;
  }

  /** In a stable order, in which index 0 is the first choice of every parameter. */
  at(index: bigint): JsonObject {
    return this.layout.decode(this.grid.at(index));
  }

  /** The first choice of every list and the middle of every range. */
  first(): JsonObject {
    return this.layout.decode(this.layout.build((domain) => (domain instanceof Choices ? 0 : domain.middle())));
  }

  contains(params: JsonObject): boolean {
    return this.layout.encode(params).exact;
  }

  /**
   * Pins every top-level key that is not free to its value in `fixed`, which need not be among its choices; what is
   * absent there stays absent. Free keys keep their domains and conditions.
   */
  restrict(fixed: JsonObject, isFree: (topLevelKey: string) => boolean): Space {
    return new Space(restrictEntries(this.entries, fixed, isFree), [], this.where);
  }
}

/** Throws `SpaceError`. Messages start with the dotted key, after `where` and a dot if that is given. */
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
