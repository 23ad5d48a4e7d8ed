// The values that one parameter can take: a list of choices, a stepped range or a continuous range.
import { canonicalJson, type Json } from "../../util/json.js";

export interface Range {
  type: "int" | "float";
  low: number;
  high: number;
  step?: number;
  log?: boolean;
}

/**
 * A domain identifies a value by a coordinate: the index of a choice or a step, or the value itself in a continuous
 * range. It also maps coordinates onto the unit interval, where equal lengths are equally likely a priori.
 */
export type Domain = Choices | SteppedRange | ContinuousRange;

/** A list of choices. Each row holds one value, or one for each member of a joint parameter. */
export class Choices {
  readonly rows: Json[][];
  readonly count: number;
  private readonly indices: Map<string, number>;

  constructor(rows: readonly Json[][]) {
    const distinct = new Map(rows.map((row) => [keyOf(row), row]));
    this.rows = [...distinct.values()];
    this.count = distinct.size;
    this.indices = new Map([...distinct.keys()].map((text, index) => [text, index]));
  }

  row(coordinate: number): Json[] {
    return this.rows[coordinate];
  }

  /** The coordinate of `row`, or NaN if it is not one of the choices. */
  locate(row: readonly Json[]): number {
    return this.indices.get(keyOf(row)) ?? Number.NaN;
  }

  toUnit(coordinate: number): number {
    return (coordinate + 0.5) / this.count;
  }

  fromUnit(unit: number): number {
    return clamp(Math.floor(unit * this.count), 0, this.count - 1);
  }

  /** The distinct values of one member of a joint parameter. */
  column(member: number): Json[] {
    return new Choices(this.rows.map((row) => [row[member]])).rows.flat();
  }
}

/** The values low, low + step, … up to high. They are computed in decimal, so that 0.1 + 2 × 0.1 is 0.3. */
export class SteppedRange {
  readonly count: number;
  private readonly step: number;
  private readonly decimal: { low: bigint; step: bigint; exponent: number };
  private readonly scale: Scale;

  constructor(readonly range: Range) {
    this.step = range.step ?? 1;
    const parts = [range.low, range.high, this.step].map(decimalOf);
    const exponent = Math.min(...parts.map((part) => part.exponent));
    const [low, high, step] = parts.map((part) => part.digits * 10n ** BigInt(part.exponent - exponent));
    this.decimal = { low, step, exponent };
    this.count = Number((high - low) / step) + 1;
    // The scale extends half a step beyond each end, so that the ends are as likely as their neighbours.
    const start = Math.max(range.low - this.step / 2, range.log ? range.low / 2 : -Infinity);
    this.scale = new Scale(start, range.low + (this.count - 0.5) * this.step, range.log);
  }

  row(coordinate: number): Json[] {
    const { low, step, exponent } = this.decimal;
    return [Number(`${low + BigInt(coordinate) * step}e${exponent}`)];
  }

  locate([value]: readonly Json[]): number {
    if (typeof value !== "number" || !Number.isFinite(value)) return Number.NaN;
    const nearest = this.nearest(value);
    return this.row(nearest)[0] === value ? nearest : Number.NaN;
  }

  toUnit(coordinate: number): number {
    return this.scale.toUnit(this.range.low + coordinate * this.step);
  }

  fromUnit(unit: number): number {
    return this.nearest(this.scale.fromUnit(unit));
  }

  middle(): number {
    return this.nearest(new Scale(this.range.low, this.range.high, this.range.log).fromUnit(0.5));
  }

  private nearest(value: number): number {
    return clamp(Math.round((value - this.range.low) / this.step), 0, this.count - 1);
  }
}

export class ContinuousRange {
  readonly count = Infinity;
  private readonly scale: Scale;

  constructor(readonly range: Range) {
    this.scale = new Scale(range.low, range.high, range.log);
  }

  row(coordinate: number): Json[] {
    return [coordinate];
  }

  locate([value]: readonly Json[]): number {
    return typeof value === "number" && value >= this.range.low && value <= this.range.high ? value : Number.NaN;
  }

  toUnit(coordinate: number): number {
    return this.scale.toUnit(coordinate);
  }

  fromUnit(unit: number): number {
    return clamp(this.scale.fromUnit(unit), this.range.low, this.range.high);
  }

  middle(): number {
    return clamp(Number(this.fromUnit(0.5).toPrecision(12)), this.range.low, this.range.high);
  }
}

/** Maps an interval onto [0, 1], linearly or logarithmically. */
class Scale {
  private readonly start: number;
  private readonly width: number;

  constructor(
    low: number,
    high: number,
    private readonly log = false,
  ) {
    this.start = log ? Math.log(low) : low;
    this.width = (log ? Math.log(high) : high) - this.start;
  }

  toUnit(value: number): number {
    return this.width > 0 ? ((this.log ? Math.log(value) : value) - this.start) / this.width : 0.5;
  }

  fromUnit(unit: number): number {
    const value = this.start + unit * this.width;
    return this.log ? Math.exp(value) : value;
  }
}

/** A map key for a row. Most rows hold no object, so they skip the cost of sorting keys. */
function keyOf(row: readonly Json[]): string {
  return row.some((value) => typeof value === "object" && value !== null) ? canonicalJson(row) : JSON.stringify(row);
}

function clamp(value: number, low: number, high: number): number {
  return Math.max(low, Math.min(high, value));
}

/** Writes `value` as digits × 10^exponent. A fraction keeps 15 digits, which drops floating-point noise. */
function decimalOf(value: number): { digits: bigint; exponent: number } {
  const rounded = Number.isInteger(value) ? value : Number(value.toPrecision(15));
  const [mantissa, power] = rounded.toExponential().split("e");
  const [whole, fraction = ""] = mantissa.split(".");
  return { digits: BigInt(whole + fraction), exponent: Number(power) - fraction.length };
}
