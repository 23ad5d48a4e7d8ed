// Counts and indexes a conditional space without listing it, as exact model counters (#SAT) do: branch on a dimension
// that others depend on, split the remaining ones into independent parts, and cache each part.

import { SpaceError } from "./definition.js";
import type { Dimension, Point } from "./layout.js";

/** Counting is #P-hard in general. These limits stop the rare space whose conditions are too entangled. */
const MAX_WORK = 5_000_000;
const MAX_DEPTH = 1000;

/** Independent parts, whose sizes multiply. `continuous` is an active range that no grid can cover. */
interface Product {
  size: bigint;
  parts: Part[];
  continuous?: Dimension;
}

/** Dimensions that conditions tie together. Each run of the pivot's coordinates leaves `rest` to be chosen. */
interface Part {
  size: bigint;
  pivot: number;
  runs: { start: number; length: number; rest: Product }[];
  continuous?: Dimension;
}

export class Enumeration {
  private readonly parts = new Map<string, Part>();
  private readonly root: Product;
  private work = 0;

  constructor(private readonly dimensions: readonly Dimension[]) {
    this.root = this.product([...dimensions.keys()], 0);
  }

  get continuous(): Dimension | undefined {
    return this.root.continuous;
  }

  get size(): bigint | undefined {
    return this.continuous ? undefined : this.root.size;
  }

  /** The grid point at `index`. The last parameter changes fastest. */
  at(index: bigint): Point {
    if (this.size === undefined) throw new RangeError("A space with a continuous range has no grid.");
    if (index < 0n || index >= this.size) throw new RangeError(`No point ${index} in a grid of ${this.size}.`);
    const point = this.dimensions.map(() => Number.NaN);
    fill(this.root, index, point);
    return point;
  }

  /** `open` is ascending and holds the dimensions that are neither chosen nor ruled out. */
  private product(open: number[], depth: number): Product {
    const parts = this.split(open).map((members) => this.part(members, depth));
    const size = parts.reduce((total, part) => total * part.size, 1n);
    return { size, parts, continuous: parts.find((part) => part.continuous)?.continuous };
  }

  private split(open: number[]): number[][] {
    const sets = new Map(open.map((dimension) => [dimension, [dimension]]));
    for (const dimension of open) {
      for (const requirement of this.dimensions[dimension].requires) {
        const [own, other] = [sets.get(dimension), sets.get(requirement.dimension)];
        if (!own || !other || own === other) continue;
        const [small, large] = own.length < other.length ? [own, other] : [other, own];
        for (const member of small) sets.set(member, large);
        large.push(...small);
      }
    }
    return [...new Set(sets.values())].map((members) => members.sort((a, b) => a - b));
  }

  private part(members: number[], depth: number): Part {
    const id = members.join();
    const known = this.parts.get(id);
    if (known) return known;
    const pivot = this.pivotOf(members);
    const dimension = this.dimensions[pivot];
    const runs = this.runsOf(pivot, members).map(({ start, length }) => {
      this.work += members.length;
      if (this.work > MAX_WORK || depth > MAX_DEPTH) {
        throw new SpaceError(dimension.key, "too many conditions cross here to count the space. Use fewer of them.");
      }
      return { start, length, rest: this.product(this.remaining(members, pivot, start), depth + 1) };
    });
    const size = runs.reduce((total, { length, rest }) => total + BigInt(length) * rest.size, 0n);
    const continuous =
      dimension.domain.count === Infinity ? dimension : runs.find(({ rest }) => rest.continuous)?.rest.continuous;
    const part = { size, pivot, runs, continuous };
    this.parts.set(id, part);
    return part;
  }

  /** Picks the dimension to branch on: of those that are surely active, the one that most others depend on. */
  private pivotOf(members: number[]): number {
    const waiting = new Map(members.map((member) => [member, 0]));
    const active = members.filter((member) => {
      const open = this.dimensions[member].requires.filter(({ dimension }) => waiting.has(dimension));
      for (const { dimension } of open) waiting.set(dimension, (waiting.get(dimension) ?? 0) + 1);
      return open.length === 0;
    });
    return active.reduce((best, member) => ((waiting.get(member) ?? 0) > (waiting.get(best) ?? 0) ? member : best));
  }

  /** Splits the pivot's coordinates into runs that every condition treats alike. */
  private runsOf(pivot: number, members: number[]): { start: number; length: number }[] {
    const { count } = this.dimensions[pivot].domain;
    const cuts = new Set([0, count === Infinity ? 1 : count]);
    for (const { dimension, coordinates } of members.flatMap((member) => this.dimensions[member].requires)) {
      if (dimension !== pivot || !coordinates) continue;
      for (const coordinate of coordinates) {
        if (!coordinates.has(coordinate - 1)) cuts.add(coordinate);
        if (!coordinates.has(coordinate + 1)) cuts.add(coordinate + 1);
      }
    }
    const sorted = [...cuts].sort((a, b) => a - b);
    return sorted.slice(1).map((end, index) => ({ start: sorted[index], length: end - sorted[index] }));
  }

  private remaining(members: number[], pivot: number, coordinate: number): number[] {
    const inactive = new Set<number>();
    for (const member of members) {
      const ruledOut = this.dimensions[member].requires.some(({ dimension, coordinates }) =>
        dimension === pivot ? coordinates?.has(coordinate) === false : inactive.has(dimension),
      );
      if (ruledOut) inactive.add(member);
    }
    return members.filter((member) => member !== pivot && !inactive.has(member));
  }
}

function fill({ parts }: Product, index: bigint, point: Point): void {
  let higher = index;
  for (const { size, pivot, runs } of parts.toReversed()) {
    let offset = higher % size;
    higher /= size;
    for (const { start, length, rest } of runs) {
      if (offset < BigInt(length) * rest.size) {
        point[pivot] = start + Number(offset / rest.size);
        fill(rest, offset % rest.size, point);
        break;
      }
      offset -= BigInt(length) * rest.size;
    }
  }
}
