import { type Distribution, magnitude } from "../statistics/distribution.js";
import { type Calibrator, clipTo } from "./calibrator.js";

const CANDIDATES = 64;
/** Stands in for an empty level that clipped values land on, which would make the divergence infinite. */
const NEARLY_NONE = 1e-4;

/** Counts of |x| in equal bins. [bins] */
function magnitudeCounts(values: Distribution, bins: number): Float64Array {
  const width = magnitude(values) / bins;
  const counts = new Float64Array(bins);
  let before = 0;
  for (let bin = 0; bin < bins; bin++) {
    const edge = (bin + 1) * width;
    const within = bin === bins - 1 ? values.count : values.countUpTo(edge) - values.countUpTo(-edge);
    counts[bin] = within - before;
    before = within;
  }
  // Zero is exact in every range, so the spike of zeros after a Relu must not sway the choice.
  counts[0] = Math.min(counts[0], counts[1]);
  return counts;
}

/** Running totals over the bins, each [bins + 1]: of the counts, of the occupied bins, and of count · ln(count). */
type Totals = Record<"mass" | "occupied" | "information", Float64Array>;

const timesLog = (count: number): number => (count > 0 ? count * Math.log(count) : 0);

function totalsOf(counts: Float64Array): Totals {
  const [mass, occupied, information] = [0, 1, 2].map(() => new Float64Array(counts.length + 1));
  for (let bin = 0; bin < counts.length; bin++) {
    mass[bin + 1] = mass[bin] + counts[bin];
    occupied[bin + 1] = occupied[bin] + (counts[bin] > 0 ? 1 : 0);
    information[bin + 1] = information[bin] + timesLog(counts[bin]);
  }
  return { mass, occupied, information };
}

/**
 * KL(P ‖ Q): P is the first `kept` bins with the rest piled on the last; Q is those bins merged into `levels`.
 * Q is flat within a level, so Σ p·ln(q) takes one logarithm a level.
 */
function divergence({ mass, occupied, information }: Totals, kept: number, levels: number): number {
  const [inside, total] = [mass[kept], mass[mass.length - 1]];
  if (!(inside > 0)) return Infinity;
  let sum = information[kept - 1] + timesLog(total - mass[kept - 1]);
  for (let level = 0, from = 0; level < levels; level++) {
    const to = Math.floor(((level + 1) * kept) / levels);
    const own = mass[to] - mass[from];
    const withPile = to === kept ? total - mass[from] : own;
    if (withPile > 0) sum -= withPile * Math.log(own > 0 ? own / (occupied[to] - occupied[from]) : NEARLY_NONE);
    from = to;
  }
  return sum / total + Math.log(inside / total);
}

/** The threshold that loses the least information (Migacz 2017, "8-bit inference with TensorRT"). */
export const entropy: Calibrator = {
  options: ["num_bins"],
  range(values, { symmetric, num_bins: bins = 2048 }, target) {
    const twoSided = symmetric || (values.min < 0 && values.max > 0);
    const levels = twoSided ? target.levels / 2 : target.levels;
    // With no more bins than levels nothing is lost, and with fewer values than bins there is no density to compare.
    if (bins <= levels || values.count < bins || magnitude(values) === 0) return values;
    const totals = totalsOf(magnitudeCounts(values, bins));
    let best = bins;
    let least = Infinity;
    for (let kept = bins; kept >= levels; kept -= Math.ceil((bins - levels) / CANDIDATES)) {
      const loss = divergence(totals, kept, levels);
      if (loss < least) [best, least] = [kept, loss];
    }
    return clipTo(values, (magnitude(values) * best) / bins);
  },
};
