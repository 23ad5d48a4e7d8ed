/*
 * A histogram whose bins are the top 16 bits of a float32: sign, exponent and 7 bits of mantissa. It needs no range
 * in advance, so one pass fills it; bins are under 0.8% of their value wide; and two of them merge exactly.
 */

export interface Histogram {
  /** The finite extremes, exact. */
  min: number;
  max: number;
  /** Whether NaN or an infinity was seen. They are left out of everything else. */
  nonFinite: boolean;
  /** The occupied bins, in ascending order of value. */
  keys: Uint16Array;
  counts: Float64Array;
}

const SIGN = 0x8000;
const INFINITY_KEY = 0x7f80;
/** Values this many bins (24 octaves) below the largest are zero to any format, and would only take up room. */
const KEPT_BINS = 24 * 128;

const word = new Uint32Array(1);
const wordAsFloat = new Float32Array(word.buffer);

/** The edge of a bin that is nearer to zero; the other one is the near edge of `key + 1`. */
export function nearEdge(key: number): number {
  word[0] = key << 16;
  return wordAsFloat[0];
}

export class HistogramBuilder {
  private readonly counts = new Float64Array(1 << 16);
  private min = Infinity;
  private max = -Infinity;
  private nonFinite = false;

  /** Counts each value `weight` times: more than once when `values` is a sample of the tensor. */
  add(values: Float32Array, weight = 1): void {
    const { counts } = this;
    const words = new Uint32Array(values.buffer, values.byteOffset, values.length);
    for (let at = 0; at < words.length; at++) counts[words[at] >>> 16] += weight;
  }

  /** Takes a tensor's extremes as the runtime found them; if they are not finite, looks through `values` instead. */
  bound(min: number, max: number, values: Float32Array): void {
    if (Number.isFinite(min) && Number.isFinite(max)) {
      this.min = Math.min(this.min, min);
      this.max = Math.max(this.max, max);
      return;
    }
    if (values.length > 0) this.nonFinite = true;
    for (const value of values) if (Number.isFinite(value)) this.bound(value, value, values);
  }

  merge(other: Histogram): void {
    for (let bin = 0; bin < other.keys.length; bin++) this.counts[other.keys[bin]] += other.counts[bin];
    this.min = Math.min(this.min, other.min);
    this.max = Math.max(this.max, other.max);
    this.nonFinite ||= other.nonFinite;
  }

  /** Returns what was counted, and starts afresh. */
  finish(): Histogram {
    const { counts, min, max } = this;
    let { nonFinite } = this;
    for (let key = INFINITY_KEY; key < SIGN; key++) nonFinite ||= counts[key] + counts[key + SIGN] > 0;
    let largest = INFINITY_KEY - 1;
    while (largest > 0 && counts[largest] + counts[largest + SIGN] === 0) largest--;
    const smallest = Math.max(1, largest - KEPT_BINS);
    counts[0] += counts[SIGN];
    for (let key = 1; key < smallest; key++) counts[0] += counts[key] + counts[key + SIGN];

    const keys: number[] = [];
    for (let key = largest; key >= smallest; key--) if (counts[key + SIGN] > 0) keys.push(key + SIGN);
    if (counts[0] > 0) keys.push(0);
    for (let key = smallest; key <= largest; key++) if (counts[key] > 0) keys.push(key);
    const histogram = { min, max, nonFinite, keys: new Uint16Array(keys), counts: new Float64Array(keys.length) };
    for (let bin = 0; bin < keys.length; bin++) histogram.counts[bin] = counts[keys[bin]];

    counts.fill(0);
    [this.min, this.max, this.nonFinite] = [Infinity, -Infinity, false];
    return histogram;
  }
}

export function extremesOf(values: Float32Array): { min: number; max: number } {
  let min = Infinity;
  let max = -Infinity;
  for (let at = 0; at < values.length; at++) {
    if (values[at] < min) min = values[at];
    if (values[at] > max) max = values[at];
  }
  return { min, max };
}

export function histogramOf(values: Float32Array): Histogram {
  const builder = new HistogramBuilder();
  const { min, max } = extremesOf(values);
  builder.add(values);
  builder.bound(min, max, values);
  return builder.finish();
}
