import seedrandom from "seedrandom";

/** A generator of uniform random numbers in [0, 1). */
export type Random = () => number;

/** Creates a repeatable generator. Each list of labels, such as a seed and a trial number, gets its own stream. */
export function createRandom(...labels: (string | number)[]): Random {
  return seedrandom(`${labels.join("/")}\0`);
}

/** The numbers 0 … count − 1 in random order (Fisher–Yates). */
export function permutation(count: number, random: Random): Uint32Array {
  const order = Uint32Array.from({ length: count }, (_, index) => index);
  for (let last = count - 1; last > 0; last--) {
    const pick = Math.floor(random() * (last + 1));
    [order[last], order[pick]] = [order[pick], order[last]];
  }
  return order;
}
