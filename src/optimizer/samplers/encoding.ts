import { Choices, type Domain } from "../space/domain.js";
import type { Layout, Point } from "../space/layout.js";

/** A parameter with more than one value, mapped onto the unit interval. */
export interface Axis {
  /** Whether nearby positions mean similar values, as they do in ranges and in lists of numbers. */
  ordered: boolean;
  listed: boolean;
  count: number;
  toUnit(coordinate: number): number;
  fromUnit(unit: number): number;
}

/** A value in [0, 1] for each axis, or NaN where the axis is inactive or the value is unknown. */
export type Position = Float64Array;

/** Maps a search space to and from the unit cube, in which the model-based samplers work. */
export class Axes {
  readonly all: Axis[] = [];
  private readonly dimensions: number[] = [];
  private readonly axisOf: number[];
  private readonly positions = new WeakMap<Point, Position>();

  constructor(private readonly layout: Layout) {
    this.axisOf = layout.dimensions.map(({ domain }, dimension) => {
      if (domain.count === 1) return -1;
      this.dimensions.push(dimension);
      return this.all.push(axisFor(domain)) - 1;
    });
  }

  /** Like `position`, but cached, because the points of past trials are read for every suggestion. */
  cachedPosition(point: Point): Position {
    const position = this.positions.get(point) ?? this.position(point);
    this.positions.set(point, position);
    return position;
  }

  position(point: Point): Position {
    const position = new Float64Array(this.all.length);
    this.all.forEach((axis, at) => {
      const coordinate = point[this.dimensions[at]];
      position[at] = Number.isNaN(coordinate) ? Number.NaN : axis.toUnit(coordinate);
    });
    return position;
  }

  /** Builds a valid point by calling `unitOf` for each axis that the earlier values make active. */
  point(unitOf: (axis: Axis, at: number) => number): Point {
    return this.layout.build((_, dimension) => {
      const at = this.axisOf[dimension];
      return at < 0 ? 0 : this.all[at].fromUnit(unitOf(this.all[at], at));
    });
  }
}

function axisFor(domain: Domain): Axis {
  const { count } = domain;
  const listed = domain instanceof Choices;
  if (listed && count > 2 && domain.rows.every((row) => row.length === 1 && typeof row[0] === "number")) {
    const ascending = [...domain.rows.keys()].sort((a, b) => Number(domain.rows[a][0]) - Number(domain.rows[b][0]));
    const ranks = [...ascending.keys()].sort((a, b) => ascending[a] - ascending[b]);
    const toUnit = (coordinate: number): number => domain.toUnit(ranks[coordinate]);
    return { ordered: true, listed, count, toUnit, fromUnit: (unit) => ascending[domain.fromUnit(unit)] };
  }
  return {
    ordered: !listed && count > 2,
    listed,
    count,
    toUnit: (coordinate) => domain.toUnit(coordinate),
    fromUnit: (unit) => domain.fromUnit(unit),
  };
}
