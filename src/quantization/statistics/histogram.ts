// A histogram whose bins are the top 16 bits of a float32: sign, exponent and 7 bits of mantissa. It needs no range in
// advance, so one pass fills it. A bin is under 0.8% of its value wide, and two histograms merge exactly.

export interface Histogram {
  /** The exact minimum and maximum of the finite values. */
  min: number;
  max: number;
  /** Whether NaN or an infinity was seen. Such values are left out of the other fields. */
  nonFinite: boolean;
  /** The occupied bins, in ascending order of value. */
  keys: Uint16Array;
  counts: Float64Array;
}

const SIGN = 0x8000;
const OCTAVE = 128;
/** The bins kept for each sign. Values more than 24 octaves below the largest round to zero in every format. */
const WINDOW = 25 * OCTAVE;

const staging = { keys: new Uint16Array(2 * WINDOW), totals: new Float64Array(2 * WINDOW) };
const word = new Uint32Array(1);
const wordAsFloat = new Float32Array(word.buffer);

/** Returns the edge of a bin that is nearer to zero. Its other edge is `nearEdge(key + 1)`. */
export function nearEdge(key: number): number {
  word[0] = key << 16;
  return wordAsFloat[0];
}

function keyOf(magnitude: number): number {
  wordAsFloat[0] = magnitude;
  return word[0] >>> 16;
}

export class HistogramBuilder {
  /** Shape [WINDOW, 2]: the positive and negative bin of each key from `base` up. Row 0 counts all smaller values. */
  private readonly counts = new Float64Array(2 * WINDOW);
  private base = 0;
  private min = Infinity;
  private max = -Infinity;
  private nonFinite = false;

  /**
   * Counts each value `weight` times, which is more than once when `values` is a sample of a tensor. `extremes` are
   * those of the whole tensor. If they are not finite, the extremes of the sample's finite values are used.
   */
  add(values: Float32Array, extremes: { min: number; max: number }, weight = 1): void {
    if (values.length === 0) return;
    const finite = Number.isFinite(extremes.min) && Number.isFinite(extremes.max);
    this.nonFinite ||= !finite;
    this.widen(finite ? extremes : extremesOf(values.filter(Number.isFinite)));
    const { counts, base } = this;
    const words = new Int32Array(values.buffer, values.byteOffset, values.length);
    let beyond = false;
    for (let at = 0; at < words.length; at++) {
      const row = ((words[at] >> 16) & 0x7fff) - base;
      // The mask turns a negative row into 0 without a branch, which a Relu's zeros would keep mispredicting.
      if (row < WINDOW) counts[((row & ~(row >> 31)) << 1) | (words[at] >>> 31)] += weight;
      else beyond = true;
    }
    // The runtime's ReduceMin and ReduceMax can miss a NaN, and then report extremes that are too narrow.
    if (beyond && finite) this.addOverlooked(values, weight);
  }

  merge({ min, max, nonFinite, keys, counts }: Histogram): void {
    this.nonFinite ||= nonFinite;
    this.widen({ min, max });
    for (let bin = 0; bin < keys.length; bin++) {
      this.counts[2 * Math.max(0, (keys[bin] & ~SIGN) - this.base) + (keys[bin] >> 15)] += counts[bin];
    }
  }

  finish(): Histogram {
    const { counts, base, min, max, nonFinite } = this;
    const { keys, totals } = staging;
    let bins = 0;
    for (let row = 1 - WINDOW; row < WINDOW; row++) {
      const count = row < 0 ? counts[1 - 2 * row] : counts[2 * row] + (row === 0 ? counts[1] : 0);
      if (count === 0) continue;
      keys[bins] = row < 0 ? SIGN + base - row : row && base + row;
      totals[bins++] = count;
    }
    return { min, max, nonFinite, keys: keys.slice(0, bins), counts: totals.slice(0, bins) };
  }

  private addOverlooked(values: Float32Array, weight: number): void {
    this.nonFinite = true;
    const overlooked = values.filter((value) => Number.isFinite(value) && keyOf(Math.abs(value)) - this.base >= WINDOW);
    this.add(overlooked, extremesOf(overlooked), weight);
  }

  /** Slides the window up by whole octaves until it holds these extremes. */
  private widen({ min, max }: { min: number; max: number }): void {
    if (!(min <= max)) return;
    this.min = Math.min(this.min, min);
    this.max = Math.max(this.max, max);
    const top = OCTAVE * (Math.floor(keyOf(Math.max(Math.abs(min), Math.abs(max))) / OCTAVE) + 1);
    const rise = top - WINDOW - this.base;
    if (rise <= 0) return;
    const { counts } = this;
    const dropped = 2 * Math.min(rise + 1, WINDOW);
    for (let at = 1; at < dropped; at++) counts[0] += counts[at];
    counts.copyWithin(2, dropped);
    counts.fill(0, 2 + counts.length - dropped);
    counts[1] = 0;
    this.base += rise;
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
  builder.add(values, extremesOf(values));
  return builder.finish();
}
