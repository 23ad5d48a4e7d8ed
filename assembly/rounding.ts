// SIMD kernels that choose weights' ranges and round them. src/quantization/formats/tiles.ts calls them.
//
// A tile holds `parts` sets of `length` weights, and each set shares a scale. Weight k of part p is at
// tile[p · partStride + offsets[k]]. Four parts at a time are gathered into a panel [length, 4], one in each lane.

let tile: usize = 0;
let offsets: usize = 0;
let panel: usize = 0;
let parts = 0;
let length = 0;
let partStride = 0;

export function setTile(tileAt: usize, offsetsAt: usize, panelAt: usize, count: i32, size: i32, stride: i32): void {
  tile = tileAt;
  offsets = offsetsAt;
  panel = panelAt;
  parts = count;
  length = size;
  partStride = stride;
}

/** Lanes past the last part repeat it. */
function startOf(part: i32): usize {
  return <usize>(min(part, parts - 1) * partStride);
}

function gather(first: i32): void {
  const a = tile + (startOf(first) << 2);
  const b = tile + (startOf(first + 1) << 2);
  const c = tile + (startOf(first + 2) << 2);
  const d = tile + (startOf(first + 3) << 2);
  const table = offsets;
  const target = panel;
  const count = <usize>length;
  if (partStride === 1 && first + 4 <= parts) {
    for (let k: usize = 0; k < count; k++)
      v128.store(target + (k << 4), v128.load(a + (load<u32>(table + (k << 2)) << 2)));
    return;
  }
  for (let k: usize = 0; k < count; k++) {
    const at = (<usize>load<u32>(table + (k << 2))) << 2;
    let values = v128.load32_zero(a + at);
    values = v128.load32_lane(b + at, values, 1);
    values = v128.load32_lane(c + at, values, 2);
    v128.store(target + (k << 4), v128.load32_lane(d + at, values, 3));
  }
}

/** Writes the low byte of each of the panel's words, in the layout of the tile. */
function scatter(first: i32, codes: usize): void {
  const a = codes + startOf(first);
  const b = codes + startOf(first + 1);
  const c = codes + startOf(first + 2);
  const d = codes + startOf(first + 3);
  const table = offsets;
  const source = panel;
  const count = <usize>length;
  const adjacent = partStride === 1 && first + 4 <= parts;
  for (let k: usize = 0; k < count; k++) {
    const at = <usize>load<u32>(table + (k << 2));
    const words = v128.load(source + (k << 4));
    const bytes = i8x16.shuffle(words, words, 0, 4, 8, 12, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0);
    if (adjacent) v128.store32_lane(a + at, bytes, 0);
    else {
      v128.store8_lane(a + at, bytes, 0);
      v128.store8_lane(b + at, bytes, 1);
      v128.store8_lane(c + at, bytes, 2);
      v128.store8_lane(d + at, bytes, 3);
    }
  }
}

/** The range of each of the panel's parts, which holds zero. */
let low = f32x4.splat(0);
let high = f32x4.splat(0);

/** Finds the panel's ranges, and returns the largest magnitude that weights 2k and 2k + 1 sum to. */
function measure(): v128 {
  let least = f32x4.splat(0);
  let most = least;
  let pairs = least;
  const last = panel + ((<usize>(length - 1)) << 4);
  for (let at = panel; at < last; at += 32) {
    const a = v128.load(at);
    const b = v128.load(at, 16);
    least = f32x4.pmin(least, f32x4.pmin(a, b));
    most = f32x4.pmax(most, f32x4.pmax(a, b));
    pairs = f32x4.pmax(pairs, f32x4.abs(f32x4.add(a, b)));
  }
  low = f32x4.pmin(least, v128.load(last));
  high = f32x4.pmax(most, v128.load(last));
  return pairs;
}

/** The squared error of rounding the panel to `levels` codes over [from, to], in units of `unit`². */
function errorOf(from: v128, to: v128, levels: f32, symmetric: bool, unit: v128): v128 {
  const width = symmetric
    ? f32x4.div(f32x4.pmax(f32x4.neg(from), to), f32x4.splat(levels / 2 - 1))
    : f32x4.div(f32x4.sub(to, from), f32x4.splat(levels - 1));
  const scale = f32x4.pmax(width, f32x4.splat(1e-18));
  const inverse = f32x4.div(f32x4.splat(1), scale);
  const first = symmetric ? f32x4.splat(-levels / 2) : f32x4.nearest(f32x4.mul(from, inverse));
  const last = f32x4.add(first, f32x4.splat(levels - 1));
  let total = f32x4.splat(0);
  const end = panel + ((<usize>length) << 4);
  for (let at = panel; at < end; at += 16) {
    const exact = f32x4.mul(v128.load(at), inverse);
    const error = f32x4.sub(exact, f32x4.pmin(f32x4.pmax(f32x4.nearest(exact), first), last));
    total = f32x4.add(total, f32x4.mul(error, error));
  }
  const step = f32x4.div(scale, unit);
  return f32x4.mul(total, f32x4.mul(step, step));
}

/** The steps are those of calibration/min-mse.ts. */
const COARSE_STEP: f32 = 0.92;
/** COARSE_STEP ** (1 / 4) */
const FINE_STEP: f32 = 0.97937036;
const STOP_RATIO: f32 = 3;
const MAX_STEPS = 100;

/** The ends that a search moves. */
const BOTH = 0;
const LOW = 1;
const HIGH = 2;

/** Moves one or both ends of `low` and `high` to the share of the extremes [least, most] with the least error. */
function shrink(ends: i32, least: v128, most: v128, levels: f32, symmetric: bool): void {
  const one = f32x4.splat(1);
  const magnitude = f32x4.pmax(f32x4.pmax(f32x4.neg(least), most), f32x4.splat(1e-18));
  let bestError = f32x4.splat(Infinity);
  let best = one;
  let factor = one;
  // A lane that has stopped ignores further coarse steps, so that no part's range depends on its neighbours.
  let active = i32x4.splat(-1);
  for (let step = 0, fine = 0; fine <= 7; step++) {
    const threshold = f32x4.mul(magnitude, factor);
    const from =
      ends === BOTH ? f32x4.pmax(least, f32x4.neg(threshold)) : ends === LOW ? f32x4.mul(least, factor) : low;
    const to = ends === BOTH ? f32x4.pmin(most, threshold) : ends === HIGH ? f32x4.mul(most, factor) : high;
    const error = errorOf(from, to, levels, symmetric, magnitude);
    const better = v128.and(active, f32x4.lt(error, bestError));
    bestError = v128.bitselect(error, bestError, better);
    best = v128.bitselect(factor, best, better);
    low = v128.bitselect(from, low, better);
    high = v128.bitselect(to, high, better);
    if (fine === 0) {
      active = v128.and(active, f32x4.lt(error, f32x4.mul(bestError, f32x4.splat(STOP_RATIO))));
      if (v128.any_true(active) && step < MAX_STEPS) {
        factor = f32x4.mul(factor, f32x4.splat(COARSE_STEP));
        continue;
      }
      factor = f32x4.div(best, f32x4.splat(COARSE_STEP));
    }
    // The fourth fine step is the best coarse one again.
    if (++fine === 4) {
      factor = f32x4.mul(factor, f32x4.splat(FINE_STEP));
      fine++;
    }
    factor = f32x4.mul(factor, f32x4.splat(FINE_STEP));
    active = f32x4.lt(factor, one);
  }
}

/**
 * Writes each part's range and its largest pair sum. With `levels`, the range is the one with the least squared error
 * at so many codes (Sung et al. 2015); with 0, it is the extremes.
 */
export function findRanges(lows: usize, highs: usize, pairSums: usize, levels: f32, symmetric: bool): void {
  for (let part = 0; part < parts; part += 4) {
    gather(part);
    const at = (<usize>part) << 2;
    v128.store(pairSums + at, measure());
    const least = low;
    const most = high;
    if (levels > 0) shrink(BOTH, least, most, levels, symmetric);
    if (levels > 0 && !symmetric) {
      shrink(LOW, least, most, levels, false);
      shrink(HIGH, least, most, levels, false);
    }
    v128.store(lows + at, low);
    v128.store(highs + at, high);
  }
}

function swapHalves(values: v128): v128 {
  return v128.shuffle<f32>(values, values, 2, 3, 0, 1);
}

/**
 * Rounds as QuantizeLinear does, and writes the codes as bytes. With `guard`, codes 2k and 2k + 1 are pulled back until
 * they sum to at most ±`pairLimit`; without it, returns whether some pair exceeds that. `energies` gets the sum of the
 * squared weights and that of the squared errors, as two float64.
 */
export function roundTile(
  scales: usize,
  zeroPoints: usize,
  minCode: f32,
  maxCode: f32,
  pairLimit: f32,
  guard: bool,
  codes: usize,
  energies: usize,
): bool {
  let exceeded = i32x4.splat(0);
  let signal: f64 = 0;
  let noise: f64 = 0;
  const limit = f32x4.splat(pairLimit);
  const end = panel + ((<usize>length) << 4);
  // An odd last weight is read together with a zero, which adds no error.
  v128.store(end, f32x4.splat(0));
  for (let part = 0; part < parts; part += 4) {
    gather(part);
    const scale = v128.load(scales + ((<usize>part) << 2));
    const zeroPoint = f32x4.convert_i32x4_s(v128.load(zeroPoints + ((<usize>part) << 2)));
    const first = f32x4.sub(f32x4.splat(minCode), zeroPoint);
    const last = f32x4.sub(f32x4.splat(maxCode), zeroPoint);
    let signal01 = f64x2.splat(0);
    let signal23 = signal01;
    let noise01 = signal01;
    let noise23 = signal01;
    for (let at = panel; at < end; at += 32) {
      const a = v128.load(at);
      const b = v128.load(at, 16);
      let stepsA = f32x4.pmin(f32x4.pmax(f32x4.nearest(f32x4.div(a, scale)), first), last);
      let stepsB = f32x4.pmin(f32x4.pmax(f32x4.nearest(f32x4.div(b, scale)), first), last);
      const sum = f32x4.add(f32x4.add(stepsA, stepsB), f32x4.add(zeroPoint, zeroPoint));
      const over = f32x4.gt(f32x4.abs(sum), limit);
      if (at + 16 < end && v128.any_true(over)) {
        exceeded = over;
        if (guard) {
          const excess = f32x4.sub(sum, f32x4.pmin(f32x4.pmax(sum, f32x4.neg(limit)), limit));
          const half = f32x4.trunc(f32x4.mul(excess, f32x4.splat(0.5)));
          stepsA = f32x4.sub(stepsA, f32x4.sub(excess, half));
          stepsB = f32x4.sub(stepsB, half);
        }
      }
      const errorA = f32x4.sub(a, f32x4.mul(stepsA, scale));
      const errorB = f32x4.sub(b, f32x4.mul(stepsB, scale));
      signal01 = f64x2.add(signal01, squares(a, b));
      signal23 = f64x2.add(signal23, squares(swapHalves(a), swapHalves(b)));
      noise01 = f64x2.add(noise01, squares(errorA, errorB));
      noise23 = f64x2.add(noise23, squares(swapHalves(errorA), swapHalves(errorB)));
      v128.store(at, lowBits(f32x4.add(stepsA, zeroPoint)));
      if (at + 16 < end) v128.store(at, lowBits(f32x4.add(stepsB, zeroPoint)), 16);
    }
    scatter(part, codes);
    signal += sumLanes(signal01, signal23, parts - part);
    noise += sumLanes(noise01, noise23, parts - part);
  }
  store<f64>(energies, signal);
  store<f64>(energies, noise, 8);
  return !guard && v128.any_true(exceeded);
}

/** a² + b² of the first two lanes, in float64, which holds the square of any float32. */
function squares(a: v128, b: v128): v128 {
  const wideA = f64x2.promote_low_f32x4(a);
  const wideB = f64x2.promote_low_f32x4(b);
  return f64x2.add(f64x2.mul(wideA, wideA), f64x2.mul(wideB, wideB));
}

/** Adding 1.5 · 2²³ moves a small whole number into the low bits of a float32, faster than a conversion does. */
function lowBits(whole: v128): v128 {
  return f32x4.add(whole, f32x4.splat(12582912));
}

function sumLanes(first: v128, second: v128, count: i32): f64 {
  let sum = f64x2.extract_lane(first, 0);
  if (count > 1) sum += f64x2.extract_lane(first, 1);
  if (count > 2) sum += f64x2.extract_lane(second, 0);
  if (count > 3) sum += f64x2.extract_lane(second, 1);
  return sum;
}
