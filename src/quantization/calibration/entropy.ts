// Entropy calibration clips at the threshold that minimises the KL divergence between the histograms of the float and
// the quantized values (Migacz 2017, "8-bit inference with TensorRT").
import { type Distribution, magnitude } from "../statistics/distribution.js";
import { type Calibrator, clipTo } from "./calibrator.js";

const THRESHOLD_COUNT = 64;
/** The count used for an empty level that receives clipped values, as zero would make the divergence infinite. */
const EMPTY_LEVEL_COUNT = 1e-4;
const DEFAULT_BINS = 2048;

export const entropy: Calibrator = {
  options: ["num_bins"],
  defaults: { num_bins: DEFAULT_BINS },
  range(values, { symmetric, num_bins: bins = DEFAULT_BINS }, target) {
    const twoSided = symmetric || (values.min < 0 && values.max > 0);
    const levels = twoSided ? target.levels / 2 : target.levels;
    // Don't clip if every bin has a level of its own, or if there are too few values to estimate a density.
    if (bins <= levels || values.count < bins || magnitude(values) === 0) return values;
    const sums = prefixSumsOf(magnitudeCounts(values, bins));
    let best = bins;
    let least = Infinity;
    for (let kept = bins; kept >= levels; kept -= Math.ceil((bins - levels) / THRESHOLD_COUNT)) {
      const loss = klDivergence(sums, kept, levels);
      if (loss < least) [best, least] = [kept, loss];
    }
    return clipTo(values, (magnitude(values) * best) / bins);
  },
};

/** Returns a histogram of |x| with bins of equal width, of shape [bins]. */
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

/** Prefix sums over the bins, each [bins + 1]: of the counts, of the occupied bins, and of count · ln(count). */
type PrefixSums = Record<"mass" | "occupied" | "information", Float64Array>;

const timesLog = (count: number): number => (count > 0 ? count * Math.log(count) : 0);

function prefixSumsOf(counts: Float64Array): PrefixSums {
  const [mass, occupied, information] = [0, 1, 2].map(() => new Float64Array(counts.length + 1));
  for (let bin = 0; bin < counts.length; bin++) {
    mass[bin + 1] = mass[bin] + counts[bin];
    occupied[bin + 1] = occupied[bin] + (counts[bin] > 0 ? 1 : 0);
    information[bin + 1] = information[bin] + timesLog(counts[bin]);
  }
  return { mass, occupied, information };
}

/**
 * Returns KL(P ‖ Q). P is the first `kept` bins, with the clipped counts added to the last. Q is those bins merged into
 * `levels` levels. Q is constant within a level, so Σ p·ln(q) needs only one logarithm per level.
 */
function klDivergence({ mass, occupied, information }: PrefixSums, kept: number, levels: number): number {
  const [inside, total] = [mass[kept], mass[mass.length - 1]];
  if (!(inside > 0)) return Infinity;
  let sum = information[kept - 1] + timesLog(total - mass[kept - 1]);
  for (let level = 0, from = 0; level < levels; level++) {
    const to = Math.floor(((level + 1) * kept) / levels);
    const own = mass[to] - mass[from];
    const withClipped = to === kept ? total - mass[from] : own;
    if (withClipped > 0)
      sum -= withClipped * Math.log(own > 0 ? own / (occupied[to] - occupied[from]) : EMPTY_LEVEL_COUNT);
    from = to;
  }
  return sum / total + Math.log(inside / total);
}
