// Mixed-precision bit allocation (Shoham and Gersho 1988): the choice for each layer that gives the least noise at a
// size. A limit on time is met by putting a price on it, which is a Lagrange multiplier (Everett 1963).

/** One way to store a layer: its size, and the noise that it is expected to add to the outputs. */
export interface Choice {
  bytes: number;
  noise: number;
}

/** Returns the indices of the choices on the lower convex hull of noise against bytes, smallest first. */
function hullOf(choices: readonly Choice[]): number[] {
  const order = [...choices.keys()].sort(
    (a, b) => choices[a].bytes - choices[b].bytes || choices[a].noise - choices[b].noise,
  );
  const hull: number[] = [];
  for (const index of order) {
    const last = (back: number): Choice => choices[hull[hull.length - back]];
    if (hull.length > 0 && choices[index].noise >= last(1).noise) continue;
    while (hull.length > 1 && noiseRemovedPerByte(last(2), last(1)) <= noiseRemovedPerByte(last(1), choices[index]))
      hull.pop();
    hull.push(index);
  }
  return hull;
}

/** The noise removed per byte. */
function noiseRemovedPerByte(from: Choice, to: Choice): number {
  return (from.noise - to.noise) / (to.bytes - from.bytes);
}

/**
 * Returns a choice for each layer at every size, smallest first. Each step makes the upgrade that removes the most
 * noise per byte. If the layers' noise is additive, no other assignment of the same size has less.
 */
export function allocations(layers: readonly (readonly Choice[])[]): { picks: number[]; bytes: number }[] {
  const hulls = layers.map(hullOf);
  const upgrades = hulls
    .flatMap((hull, layer) =>
      hull
        .slice(1)
        .map((to, at) => ({ layer, to, slope: noiseRemovedPerByte(layers[layer][hull[at]], layers[layer][to]) })),
    )
    .sort((a, b) => b.slope - a.slope);
  const steps = [hulls.map(([smallest]) => smallest)];
  for (const { layer, to } of upgrades) steps.push(steps[steps.length - 1].with(layer, to));
  return steps.map((picks) => ({
    picks,
    bytes: picks.reduce((sum, pick, layer) => sum + layers[layer][pick].bytes, 0),
  }));
}

export interface TimedChoice extends Choice {
  ms: number;
}

/** Limits on the sums of the layers' bytes and milliseconds. Infinity sets none. */
export type Limits = Pick<TimedChoice, "bytes" | "ms">;

type Layers = readonly (readonly TimedChoice[])[];

export function totalsOf(layers: Layers, picks: readonly number[]): TimedChoice {
  const sum = (key: keyof TimedChoice): number => picks.reduce((all, pick, layer) => all + layers[layer][pick][key], 0);
  return { bytes: sum("bytes"), ms: sum("ms"), noise: sum("noise") };
}

/** The noise that a byte and a millisecond are each worth. */
type Prices = Limits;

const costAt = (prices: Prices, { noise, bytes, ms }: TimedChoice): number =>
  noise + prices.bytes * bytes + prices.ms * ms;

/** The least costly allocation within `bytes`, or the smallest if none is. */
function cheapestWithin(layers: Layers, prices: Prices, bytes: number): number[] {
  const steps = allocations(
    layers.map((choices) => choices.map((choice) => ({ bytes: choice.bytes, noise: costAt(prices, choice) }))),
  );
  return (steps.findLast((step) => step.bytes <= bytes) ?? steps[0]).picks;
}

/** Spends what the hull's coarse steps left over, on the changes of one layer that gain most. */
function filled(layers: Layers, start: number[], prices: Prices, limits: Limits): number[] {
  for (const picks = [...start]; ; ) {
    const totals = totalsOf(layers, picks);
    let best = { gain: 0, layer: -1, pick: -1 };
    for (const [layer, choices] of layers.entries()) {
      const now = choices[picks[layer]];
      for (const [pick, choice] of choices.entries()) {
        const fits = (key: keyof Limits): boolean => choice[key] - now[key] <= Math.max(0, limits[key] - totals[key]);
        const gain = costAt(prices, now) - costAt(prices, choice);
        if (gain > best.gain && fits("bytes") && fits("ms")) best = { gain, layer, pick };
      }
    }
    if (best.layer < 0) return picks;
    picks[best.layer] = best.pick;
  }
}

/** The price of time is sought between these powers of 2, in noise per millisecond. */
const LOG_PRICES = [-100, 40];
const BISECTIONS = 16;

function allocateAt(layers: Layers, least: Prices, limits: Limits): number[] {
  const at = (logPrice: number): number[] =>
    cheapestWithin(layers, { ...least, ms: least.ms + 2 ** logPrice }, limits.bytes);
  let [low, high] = LOG_PRICES;
  const fits = (picks: number[]): boolean => totalsOf(layers, picks).ms <= limits.ms;
  if (fits(at(low))) return filled(layers, at(low), least, limits);
  for (let step = 0; step < BISECTIONS; step++) {
    const middle = (low + high) / 2;
    if (fits(at(middle))) high = middle;
    else low = middle;
  }
  return filled(layers, at(high), least, limits);
}

/**
 * Returns the choice for each layer that gives about the least noise within both limits, or that comes closest to them.
 * Even within them, a choice must earn its cost: `worth.bytes` more bytes, or `worth.ms` more milliseconds, are spent
 * only to remove as much noise as there is.
 */
export function allocateWithin(layers: Layers, limits: Limits, worth: Limits): number[] {
  const { noise } = totalsOf(layers, allocateAt(layers, { bytes: 0, ms: 0 }, limits));
  return allocateAt(layers, { bytes: noise / worth.bytes, ms: noise / worth.ms }, limits);
}
