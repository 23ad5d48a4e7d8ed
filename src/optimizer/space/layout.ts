import { canonicalJson, isObject, type Json, type JsonObject } from "../../util/json.js";
import { accepts } from "./conditions.js";
import { type Condition, type Entry, entriesByPath, memberOf, type Path, pathId, SpaceError } from "./definition.js";
import { Choices, type Domain } from "./domain.js";

const MAX_CHAIN = 500;

/** A coordinate for each dimension (see `Domain`), or NaN where the dimension is inactive. */
export type Point = number[];

/** A requirement is met when `dimension` is active and, if `coordinates` are given, at one of them. */
export interface Requirement {
  dimension: number;
  coordinates?: Set<number>;
}

export interface Dimension {
  key: Path;
  paths: Path[];
  domain: Domain;
  /** What must hold for this dimension to be active. Requirements refer only to earlier dimensions. */
  requires: Requirement[];
}

/** Flattens a space into the list of dimensions that samplers see, and converts between points and params. */
export class Layout {
  readonly dimensions: Dimension[] = [];
  private readonly placed = new Map<Entry, { requires: Requirement[]; dimension?: number }>();
  private readonly byPath: Map<string, Entry>;
  private readonly outputs: { paths: Path[]; requires: Requirement[]; dimension?: number }[];

  constructor(entries: readonly Entry[]) {
    this.byPath = entriesByPath(entries);
    this.outputs = entries.map((entry) => ({ paths: entry.paths, ...this.place(entry, []) }));
  }

  /** Builds a valid point by calling `choose` for each dimension that the earlier choices make active. */
  build(choose: (domain: Domain, dimension: number) => number): Point {
    const point: Point = [];
    this.dimensions.forEach(({ domain, requires }, dimension) => {
      point.push(allMet(requires, point) ? choose(domain, dimension) : Number.NaN);
    });
    return point;
  }

  decode(point: Point): JsonObject {
    const params: JsonObject = {};
    for (const { paths, requires, dimension } of this.outputs) {
      if (!allMet(requires, point)) continue;
      const row = dimension === undefined ? [{}] : this.dimensions[dimension].domain.row(point[dimension]);
      for (const [member, path] of paths.entries()) put(params, path, row[member]);
    }
    return params;
  }

  /** Converts params to a point. If `exact` is false, they lie outside the space and a NaN may mean "unknown". */
  encode(params: JsonObject): { point: Point; exact: boolean } {
    const point = this.dimensions.map(({ paths, domain }) => {
      const row = paths.map((path) => valueAt(params, path));
      return row.every((value) => value !== undefined) ? domain.locate(row) : Number.NaN;
    });
    const whole = this.dimensions.every(({ requires }, at) => allMet(requires, point) !== Number.isNaN(point[at]));
    return { point, exact: whole && sameJson(this.decode(point), params) };
  }

  /** Gives an entry its dimension, after all that it depends on. `dependents` is the chain that led here. */
  private place(entry: Entry, dependents: Entry[]): { requires: Requirement[]; dimension?: number } {
    const known = this.placed.get(entry);
    if (known) return known;
    checkDependencyChain(entry, dependents);
    const around = entry.key.length > 1 ? [{ path: entry.key.slice(0, -1) }] : [];
    const all = [...around, ...entry.conditions].flatMap((condition) =>
      this.require(condition, [...dependents, entry]),
    );
    const requires = [...new Set(all)];
    const { key, paths, domain } = entry;
    const placed = { requires, dimension: domain && this.dimensions.push({ key, paths, domain, requires }) - 1 };
    this.placed.set(entry, placed);
    return placed;
  }

  private require(condition: Condition, dependents: Entry[]): Requirement[] {
    const target = this.byPath.get(pathId(condition.path)) as Entry;
    const { requires, dimension } = this.place(target, dependents);
    if (dimension === undefined) return requires;
    const { domain } = this.dimensions[dimension];
    const member = memberOf(target, condition.path);
    const coordinates =
      domain instanceof Choices
        ? domain.rows.flatMap((row, index) => (accepts(condition, row[member]) ? [index] : []))
        : condition.values?.map((value) => domain.locate([value]));
    return [{ dimension, coordinates: coordinates && new Set(coordinates) }];
  }
}

function allMet(requires: readonly Requirement[], point: Point): boolean {
  for (const { dimension, coordinates } of requires) {
    if (coordinates ? !coordinates.has(point[dimension]) : Number.isNaN(point[dimension])) return false;
  }
  return true;
}

/** The plain comparison comes first, because the keys are nearly always in the same order. */
function sameJson(a: JsonObject, b: JsonObject): boolean {
  return JSON.stringify(a) === JSON.stringify(b) || canonicalJson(a) === canonicalJson(b);
}

function checkDependencyChain(entry: Entry, dependents: Entry[]): void {
  if (dependents.length > MAX_CHAIN) throw new SpaceError(entry.key, `conditions chain more than ${MAX_CHAIN} deep.`);
  if (!dependents.includes(entry)) return;
  const cycle = [...dependents.slice(dependents.indexOf(entry)), entry];
  const culprit = cycle.find(({ conditions }) => conditions.length > 0) ?? entry;
  const names = cycle.map(({ key }) => key.join(".")).join(" → ");
  throw new SpaceError([...culprit.key, "only_if"], `the conditions form a cycle (${names}). Remove one of them.`);
}

export function valueAt(params: unknown, path: Path): Json | undefined {
  let value = params;
  for (const name of path) value = isObject(value) && Object.hasOwn(value, name) ? value[name] : undefined;
  return value as Json | undefined;
}

function put(params: JsonObject, path: Path, value: Json): void {
  const group = valueAt(params, path.slice(0, -1)) as JsonObject;
  const name = path[path.length - 1];
  // The value is copied, because the caller may change it.
  const copy = typeof value === "object" ? JSON.parse(JSON.stringify(value)) : value;
  if (name !== "__proto__") group[name] = copy;
  else Object.defineProperty(group, name, { value: copy, enumerable: true, writable: true, configurable: true });
}
