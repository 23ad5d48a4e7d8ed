// Ranks trials with several objectives, by non-dominated sorting and crowding distance (Deb et al., 2002).

export type Direction = "minimize" | "maximize";

/** One loss per objective. */
type Losses = readonly number[];

/**
 * Groups the indices of `losses` into whole fronts, best first, until at least `wanted` of them are placed. In
 * lexicographic order a point can only be dominated by an earlier one (Kung, Luccio and Preparata, 1975).
 */
function sortIntoFronts(losses: readonly Losses[], wanted: number): number[][] {
  let rest = [...losses.keys()].sort((a, b) => compare(losses[a], losses[b]));
  const fronts: number[][] = [];
  while (rest.length > 0 && losses.length - rest.length < wanted) {
    const front: number[] = [];
    rest = rest.filter((index) => {
      // With two objectives only the front's last member needs checking, because it has the best second loss.
      const others = losses[index].length <= 2 ? front.slice(-1) : front;
      const dominated = others.findLast((other) => dominates(losses[other], losses[index])) !== undefined;
      if (!dominated) front.push(index);
      return dominated;
    });
    fronts.push(front);
  }
  return fronts;
}

/** The best `wanted` indices, ordered by front and then by crowding distance. */
export function bestFirst(losses: readonly Losses[], wanted: number): number[] {
  if (losses[0]?.length === 1) return [...losses.keys()].sort((a, b) => losses[a][0] - losses[b][0]).slice(0, wanted);
  return sortIntoFronts(losses, wanted)
    .flatMap((front) => byCrowdingDistance(front, losses))
    .slice(0, wanted);
}

function byCrowdingDistance(front: number[], losses: readonly Losses[]): number[] {
  const crowding = new Float64Array(front.length);
  for (const objective of losses[front[0]].keys()) {
    const values = front.map((index) => losses[index][objective]);
    const order = [...front.keys()].sort((a, b) => values[a] - values[b]);
    const span = values[order[order.length - 1]] - values[order[0]];
    if (span === 0) continue;
    order.forEach((member, rank) => {
      const isEnd = rank === 0 || rank === order.length - 1;
      crowding[member] += isEnd ? Infinity : (values[order[rank + 1]] - values[order[rank - 1]]) / span;
    });
  }
  return [...front.keys()].sort((a, b) => crowding[b] - crowding[a] || a - b).map((member) => front[member]);
}

function dominates(a: Losses, b: Losses): boolean {
  let better = false;
  for (let objective = 0; objective < a.length; objective++) {
    if (a[objective] > b[objective]) return false;
    better ||= a[objective] < b[objective];
  }
  return better;
}

function compare(a: Losses, b: Losses): number {
  for (let objective = 0; objective < a.length; objective++) {
    if (a[objective] !== b[objective]) return a[objective] - b[objective];
  }
  return 0;
}

/** Negates the values that are maximized, so that lower is always better. */
export function toLosses(values: readonly number[], directions: readonly Direction[]): number[] {
  return values.map((value, objective) => (directions[objective] === "maximize" ? -value : value));
}

/** The items that no other item dominates, in their original order. Items with a NaN value are left out. */
export function paretoFront<T>(
  items: readonly T[],
  valuesOf: (item: T) => number[],
  directions: readonly Direction[],
): T[] {
  const scored = items
    .map((item) => ({ item, losses: toLosses(valuesOf(item), directions) }))
    .filter(({ losses }) => !losses.some(Number.isNaN));
  const losses = scored.map((each) => each.losses);
  const [front = []] = sortIntoFronts(losses, 1);
  return front.sort((a, b) => a - b).map((index) => scored[index].item);
}
