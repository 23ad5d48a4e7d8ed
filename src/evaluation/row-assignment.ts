// Pairs the rows of two lists so that the sum of their squared distances is least. A row without a partner is paired
// with zeros, so a row that is lost or made up costs its whole energy.

/** A row-major matrix [count, width]. */
export interface Rows {
  values: Float32Array;
  count: number;
  width: number;
}

export interface Assignment {
  /** The indices of the left and the right row in each pair. -1 stands for a row of zeros. */
  pairs: [number, number][];
  cost: number;
}

function distance(left: Rows, i: number, right: Rows, j: number): number {
  const { width } = left;
  let sum = 0;
  for (let at = 0; at < width; at++) {
    const error = (i < 0 ? 0 : left.values[i * width + at]) - (j < 0 ? 0 : right.values[j * width + at]);
    sum += error * error;
  }
  return sum;
}

function priced(left: Rows, right: Rows, pairs: Assignment["pairs"]): Assignment {
  return { pairs, cost: pairs.reduce((sum, [i, j]) => sum + distance(left, i, right, j), 0) };
}

/** Pairs rows in any order, by shortest augmenting paths (Jonker and Volgenant, 1987). Left rows keep their order. */
export function assignRows(left: Rows, right: Rows): Assignment {
  const size = Math.max(left.count, right.count);
  const real = (index: number, { count }: Rows): number => (index < count ? index : -1);
  const costs = new Float64Array(size * size);
  // Being left over is free here. Otherwise the smallest row would be left over, in place of the one that was lost.
  for (let i = 0; i < left.count; i++) {
    for (let j = 0; j < right.count; j++) costs[i * size + j] = distance(left, i, right, j);
  }
  const [rowPrices, columnPrices] = [new Float64Array(size), new Float64Array(size + 1)];
  // The extra column holds the row that is being added.
  const owners = new Int32Array(size + 1).fill(-1);
  const previous = new Int32Array(size);
  for (let row = 0; row < size; row++) {
    const slack = new Float64Array(size).fill(Infinity);
    const reached = new Uint8Array(size + 1);
    let column = size;
    for (owners[size] = row; owners[column] >= 0; ) {
      reached[column] = 1;
      const owner = owners[column];
      let next = -1;
      for (let j = 0; j < size; j++) {
        if (reached[j]) continue;
        const reduced = costs[owner * size + j] - rowPrices[owner] - columnPrices[j];
        if (reduced < slack[j]) [slack[j], previous[j]] = [reduced, column];
        // A free column wins a tie, which keeps many equal rows, such as padding, from taking cubic time.
        if (next < 0 || slack[j] < slack[next] || (slack[j] === slack[next] && owners[next] >= 0)) next = j;
      }
      const step = slack[next];
      for (let j = 0; j <= size; j++) {
        if (reached[j]) {
          rowPrices[owners[j]] += step;
          columnPrices[j] -= step;
        } else slack[j] -= step;
      }
      column = next;
    }
    for (; column !== size; column = previous[column]) owners[column] = owners[previous[column]];
  }
  const pairs: Assignment["pairs"] = new Array(size);
  for (let j = 0; j < size; j++) pairs[owners[j]] = [real(owners[j], left), real(j, right)];
  return priced(left, right, pairs);
}

/** Long lists are aligned within a band around the diagonal, which holds about this many values. */
const BAND_VALUES = 2 ** 22;
const NARROWEST_BAND = 8;
const [BOTH, LEFT, RIGHT] = [0, 1, 2];

/** Pairs rows without changing their order (Needleman and Wunsch, 1970). */
export function alignRows(left: Rows, right: Rows): Assignment {
  const slope = right.count / Math.max(1, left.count);
  const affordable = Math.max(NARROWEST_BAND, BAND_VALUES / (2 * left.count * left.width));
  const reach = Math.ceil(Math.min(right.count, affordable + slope));
  const startOf = (i: number): number => Math.max(0, Math.floor(i * slope) - reach);
  const span = Math.min(2 * reach, right.count) + 1;
  const moves = new Uint8Array((left.count + 1) * span);
  const rightGaps = Float64Array.from({ length: right.count }, (_, j) => distance(left, -1, right, j));
  let [above, costs] = [new Float64Array(span), new Float64Array(span)];
  for (let i = 0; i <= left.count; i++) {
    const [start, shift] = [startOf(i), startOf(i) - startOf(i - 1)];
    const leftGap = i > 0 ? distance(left, i - 1, right, -1) : 0;
    for (let at = 0, j = start; at < span && j <= right.count; at++, j++) {
      const up = at + shift;
      const both = i > 0 && up > 0 && up <= span ? above[up - 1] + distance(left, i - 1, right, j - 1) : Infinity;
      const onlyLeft = i > 0 && up < span ? above[up] + leftGap : Infinity;
      const onlyRight = at > 0 ? costs[at - 1] + rightGaps[j - 1] : Infinity;
      costs[at] = i + j === 0 ? 0 : Math.min(both, onlyLeft, onlyRight);
      moves[i * span + at] = costs[at] === both ? BOTH : costs[at] === onlyLeft ? LEFT : RIGHT;
    }
    [above, costs] = [costs, above];
  }
  const pairs: Assignment["pairs"] = [];
  for (let [i, j] = [left.count, right.count]; i + j > 0; ) {
    const move = moves[i * span + j - startOf(i)];
    pairs.push([move === RIGHT ? -1 : --i, move === LEFT ? -1 : --j]);
  }
  return priced(left, right, pairs.reverse());
}

/** A computed length is tried as a whole number of frames whose size is the lengths' common divisor over 1 to this. */
const FRAME_GUESSES = 6;
/** Equal lengths don't show the size of a frame, so the usual hops of vocoders are tried. */
const USUAL_HOPS = [256, 300, 320];

function commonDivisor(a: number, b: number): number {
  return b === 0 ? a : commonDivisor(b, a % b);
}

/** Aligns a long signal in frames. A vocoder makes hundreds of samples from a frame, so its output shifts by that many. */
export function alignFrames(left: Rows, right: Rows): Assignment {
  if (left.count * right.count * left.width <= BAND_VALUES) return alignRows(left, right);
  const common = commonDivisor(left.count, right.count);
  const sizes =
    left.count === right.count
      ? USUAL_HOPS.map((hop) => commonDivisor(common, hop))
      : Array.from({ length: FRAME_GUESSES }, (_, at) => common / (at + 1)).filter(Number.isInteger);
  const tried = sizes.map((size) => {
    const [a, b] = [left, right].map(({ values, count, width }) => ({
      values,
      count: count / size,
      width: width * size,
    }));
    return { size, ...alignRows(a, b) };
  });
  const { size, pairs, cost } = tried.reduce((best, each) => (each.cost < best.cost ? each : best));
  const rowsOf = ([i, j]: [number, number]): Assignment["pairs"] =>
    Array.from({ length: size }, (_, at) => [i < 0 ? i : i * size + at, j < 0 ? j : j * size + at]);
  return { pairs: pairs.flatMap(rowsOf), cost };
}
