// Quasi-Monte Carlo sampling: trial n is point n of a scrambled Sobol sequence with a dimension for each parameter.

import { createRandom } from "../../util/random.js";
import { Axes } from "./encoding.js";
import type { Sampler, SamplerSetup } from "./sampler.js";

export function qmcSampler({ space, randomFor }: SamplerSetup): Sampler {
  const axes = new Axes(space.layout);
  const sobol = new Sobol();
  const random = randomFor("scramble");
  const scrambles = axes.all.map(() => Math.floor(random() * 2 ** 32));
  return { startup: Infinity, propose: ({ count }) => axes.point((_, at) => sobol.at(count, at, scrambles[at])) };
}

const BITS = 32;

/** The initial direction numbers of dimensions 2 to 13 (Joe and Kuo, 2008). Later ones are random (Jäckel, 2002). */
const INITIAL = [
  [1],
  [1, 3],
  [1, 3, 1],
  [1, 1, 1],
  [1, 1, 3, 3],
  [1, 3, 5, 13],
  [1, 1, 5, 5, 17],
  [1, 1, 5, 5, 5],
  [1, 1, 7, 11, 19],
  [1, 1, 5, 1, 1],
  [1, 1, 1, 3, 11],
  [1, 3, 5, 5, 31],
];

/** Sobol's sequence (1967) in any number of dimensions, with Owen's nested scrambling (1995) done by a hash. */
export class Sobol {
  private readonly directions: Uint32Array[] = [Uint32Array.from({ length: BITS }, (_, bit) => 2 ** (BITS - 1 - bit))];
  private polynomial = 1;

  /** The unscrambled coordinate, times 2³². */
  digits(index: number, dimension: number): number {
    while (this.directions.length <= dimension) this.addDimension();
    let digits = 0;
    for (let bit = 0; bit < BITS; bit++) if ((index >>> bit) & 1) digits ^= this.directions[dimension][bit];
    return digits >>> 0;
  }

  /** The scrambled coordinate, in (0, 1). `scramble` is a 32-bit seed, which should differ between dimensions. */
  at(index: number, dimension: number, scramble: number): number {
    const digits = this.digits(index, dimension);
    let flips = 0;
    for (let bit = 0; bit < BITS; bit++) {
      // A hash of the higher digits decides whether this one is flipped. The added 1 bit encodes how many they are.
      const above = bit === 0 ? 0 : digits >>> (BITS - bit);
      flips = (flips << 1) | (mix(mix(above | (1 << bit)) ^ scramble) & 1);
    }
    return (((digits ^ flips) >>> 0) + 0.5) / 2 ** BITS;
  }

  private addDimension(): void {
    do this.polynomial += 2;
    while (!isPrimitive(this.polynomial));
    const degree = degreeOf(this.polynomial);
    const random = createRandom("sobol", this.directions.length);
    const initial = INITIAL[this.directions.length - 1];
    const numbers = new Uint32Array(BITS);
    for (let bit = 0; bit < degree; bit++) {
      numbers[bit] = (initial?.[bit] ?? 2 * Math.floor(random() * 2 ** bit) + 1) * 2 ** (BITS - 1 - bit);
    }
    for (let bit = degree; bit < BITS; bit++) {
      numbers[bit] = numbers[bit - degree] >>> degree;
      for (let back = 1; back <= degree; back++) {
        if ((this.polynomial >> (degree - back)) & 1) numbers[bit] ^= numbers[bit - back];
      }
    }
    this.directions.push(numbers);
  }
}

function degreeOf(polynomial: number): number {
  return 31 - Math.clz32(polynomial);
}

/** A polynomial over GF(2), a bit per coefficient, is primitive if the powers of x give every non-zero remainder. */
function isPrimitive(polynomial: number): boolean {
  const top = 1 << degreeOf(polynomial);
  let power = 1;
  let period = 0;
  do {
    power <<= 1;
    if (power & top) power ^= polynomial;
    period++;
  } while (power !== 1);
  return period === top - 1;
}

/** MurmurHash3's finaliser. */
function mix(value: number): number {
  const first = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35);
  return second ^ (second >>> 16);
}
