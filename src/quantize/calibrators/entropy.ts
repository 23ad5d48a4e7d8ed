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

/** KL(P ‖ Q): P is the first `kept` bins with the rest piled on the last; Q is those bins merged into `levels`. */
function divergence(counts: Float64Array, total: number, kept: number, levels: number): number {
  let inside = 0;
  for (let bin = 0; bin < kept; bin++) inside += counts[bin];
  let sum = 0;
  for (let level = 0; level < levels; level++) {
    const [from, to] = [Math.floor((level * kept) / levels), Math.floor(((level + 1) * kept) / levels)];
    let mass = 0;
    let occupied = 0;
    for (let bin = from; bin < to; bin++) {
      mass += counts[bin];
      if (counts[bin] > 0) occupied++;
    }
    const q = (occupied ? mass / occupied : NEARLY_NONE) / inside;
    for (let bin = from; bin < to; bin++) {
      const p = (counts[bin] + (bin === kept - 1 ? total - inside : 0)) / total;
      if (p > 0) sum += p * Math.log(p / q);
    }
  }
  return inside > 0 ? sum : Infinity;
}

/** The threshold that loses the least information (Migacz 2017, "8-bit inference with TensorRT"). */
export const entropy: Calibrator = {
  options: ["num_bins"],
  range(values, { symmetric, num_bins: bins = 2048 }, target) {
    const twoSided = symmetric || (values.min < 0 && values.max > 0);
    const levels = twoSided ? target.levels / 2 : target.levels;
    // With no more bins than levels nothing is lost, and with fewer values than bins there is no density to compare.
    if (bins <= levels || values.count < bins || magnitude(values) === 0) return values;
    const counts = magnitudeCounts(values, bins);
    const total = counts.reduce((sum, count) => sum + count, 0);
    let best = bins;
    let least = Infinity;
    for (let kept = bins; kept >= levels; kept -= Math.ceil((bins - levels) / CANDIDATES)) {
      const loss = divergence(counts, total, kept, levels);
      if (loss < least) [best, least] = [kept, loss];
    }
    return clipTo(values, (magnitude(values) * best) / bins);
  },
};
