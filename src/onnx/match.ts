/** What is known of a layer in each of two models. */
export interface Matchable {
  name: string;
  /** Equal for layers that could be the same one. */
  shape: string;
}

export interface Match<Left, Right> {
  left: Left;
  right: Right;
  by: "name" | "order";
}

/** The most pairs of equal shape that keep both orders: a longest common subsequence. */
function alignShapes<Left extends Matchable, Right extends Matchable>(left: Left[], right: Right[]): [Left, Right][] {
  const longest = Array.from({ length: left.length + 1 }, () => new Uint32Array(right.length + 1));
  for (let row = left.length - 1; row >= 0; row--) {
    for (let column = right.length - 1; column >= 0; column--) {
      longest[row][column] =
        left[row].shape === right[column].shape
          ? longest[row + 1][column + 1] + 1
          : Math.max(longest[row + 1][column], longest[row][column + 1]);
    }
  }
  const pairs: [Left, Right][] = [];
  for (let row = 0, column = 0; row < left.length && column < right.length; ) {
    if (left[row].shape === right[column].shape) pairs.push([left[row++], right[column++]]);
    else if (longest[row + 1][column] >= longest[row][column + 1]) row++;
    else column++;
  }
  return pairs;
}

/** Such as Conv_12: a name that passes to another layer when one is added, so it counts for less than a shape. */
const NUMBERED = /^[\w.]*(Conv|Gemm|MatMul)[a-zA-Z]*[._]?\d+$/;

/** Pairs layers by name, and the rest by order and shape. The result is in `left`'s order. */
export function matchLayers<Left extends Matchable, Right extends Matchable>(
  left: readonly Left[],
  right: readonly Right[],
): Match<Left, Right>[] {
  const matches = new Map<Left, Match<Left, Right>>();
  const free = new Set(right);
  const unmatched = (): Left[] => left.filter((layer) => !matches.has(layer));
  const pair = (one: Left, other: Right | undefined, by: "name" | "order"): void => {
    if (other && free.delete(other)) matches.set(one, { left: one, right: other, by });
  };
  const named = new Map(right.filter(({ name }) => name !== "").map((layer) => [layer.name, layer]));
  const sameNames = left.length === right.length && left.every(({ name }) => named.has(name));
  for (const layer of left) {
    const namesake = named.get(layer.name);
    if (sameNames || !NUMBERED.test(layer.name) || namesake?.shape === layer.shape) pair(layer, namesake, "name");
  }
  for (const [one, other] of alignShapes(unmatched(), [...free])) pair(one, other, "order");
  for (const layer of unmatched()) pair(layer, named.get(layer.name), "name");
  return left.flatMap((layer) => matches.get(layer) ?? []);
}
