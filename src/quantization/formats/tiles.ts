// Finds the ranges of a weight's parts, and rounds it to codes of at most 8 bits, on the SIMD kernels of
// assembly/rounding.ts. The weight passes through them in tiles that fit the CPU's cache.

import { elementCount, type FloatTensor } from "../../onnx/tensor.js";
import { decibels } from "../../util/math.js";
import { loadWasm, type WasmModule } from "../../util/wasm.js";
import { type Granularity, type QuantParams, scaleDims } from "./quant-params.js";

interface Kernels extends WasmModule {
  setTile(tile: number, offsets: number, panel: number, parts: number, length: number, partStride: number): void;
  findRanges(lows: number, highs: number, pairSums: number, levels: number, symmetric: boolean): void;
  roundTile(
    scales: number,
    zeroPoints: number,
    min: number,
    max: number,
    pairLimit: number,
    guard: boolean,
    codes: number,
    energies: number,
  ): number;
}

/** A block of the weight: `rows` runs of `columns` values, which start `stride` apart. */
interface Tile {
  start: number;
  rows: number;
  columns: number;
  stride: number;
  /** Whether each row is a part. If not, each column is. */
  byRow: boolean;
  /** The index of the first part's scale, and the step to the next one's. */
  scale: number;
  scaleStep: number;
}

export interface Tiling {
  tiles: Tile[];
  scaleCount: number;
  /** The order in which a part's weights form pairs, if they do. */
  pairOrder?: Int32Array;
}

const TILE_VALUES = 1 << 17;
/** The most parts in a tile, and the most values in a part. */
const MOST_PARTS = 1 << 12;
const LONGEST_PART = 1 << 15;
const LANES = 4;

/** Splits a block into tiles of whole parts. */
function split(block: Tile): Tile[] {
  const { rows, columns, byRow, stride } = block;
  const [parts, length] = byRow ? [rows, columns] : [columns, rows];
  // An odd multiple keeps a column's values from falling into the same few sets of the cache.
  const most = LANES * ((Math.floor(Math.min(TILE_VALUES / length, MOST_PARTS) / LANES) - 1) | 1);
  return Array.from({ length: Math.ceil(parts / most) }, (_, index) => ({
    ...block,
    start: block.start + index * most * (byRow ? stride : 1),
    [byRow ? "rows" : "columns"]: Math.min(most, parts - index * most),
    scale: block.scale + index * most * block.scaleStep,
  }));
}

function blocksOf(dims: readonly number[], { axis, groupSize }: Granularity, channelAxis: number): Tile[] | undefined {
  const along = axis ?? channelAxis;
  const [outer, length, inner] = [
    elementCount(dims.slice(0, along)),
    dims[along] ?? 1,
    elementCount(dims.slice(along + 1)),
  ];
  const matrix = (rows: number, columns: number, byRow: boolean): Tile => ({
    start: 0,
    rows,
    columns,
    stride: columns,
    byRow,
    scale: 0,
    scaleStep: axis === undefined ? 0 : 1,
  });
  if (!groupSize) {
    if (outer === 1) return [matrix(length, inner, true)];
    return inner === 1 ? [matrix(outer, length, false)] : undefined;
  }
  if (inner === 1 && length % groupSize === 0) return [matrix((outer * length) / groupSize, groupSize, true)];
  const groups = Math.ceil(length / groupSize);
  return Array.from({ length: inner === 1 ? groups : outer * groups }, (_, block) => {
    const first = (block % groups) * groupSize;
    const size = Math.min(groupSize, length - first);
    if (inner === 1)
      return { ...matrix(outer, size, true), start: first, stride: length, scale: block, scaleStep: groups };
    return {
      ...matrix(size, inner, false),
      start: (Math.floor(block / groups) * length + first) * inner,
      scale: block * inner,
    };
  });
}

/**
 * Returns undefined if a part's values are too many or too scattered for a tile. A tensor with one scale is tiled by
 * the channels on `channelAxis`. `pairOrder` applies to each channel.
 */
export function tilingOf(
  dims: readonly number[],
  granularity: Granularity,
  channelAxis: number,
  pairOrder?: Int32Array,
): Tiling | undefined {
  const blocks = elementCount(dims) > 0 ? blocksOf(dims, granularity, channelAxis) : undefined;
  if (!blocks || blocks.some(({ byRow, rows, columns }) => (byRow ? columns : rows) > LONGEST_PART)) return undefined;
  return { tiles: blocks.flatMap(split), scaleCount: elementCount(scaleDims(dims, granularity)), pairOrder };
}

/** The kernels, and views of the buffers in their memory. */
function createWorkspace() {
  const kernels = loadWasm<Kernels>("rounding");
  const sizes = {
    tile: TILE_VALUES,
    codes: TILE_VALUES / 4,
    panel: LANES * (LONGEST_PART + 1),
    offsets: LONGEST_PART,
    perPart: 3 * MOST_PARTS,
    energies: 4,
  };
  const pages = Math.ceil((4 * Object.values(sizes).reduce((sum, words) => sum + words)) / 2 ** 16);
  let end = kernels.memory.grow(pages) * 2 ** 16;
  const { buffer } = kernels.memory;
  const take = (words: number): number => {
    end += 4 * words;
    return end - 4 * words;
  };
  const floats = (count: number): Float32Array => new Float32Array(buffer, take(count), count);
  return {
    kernels,
    tile: floats(sizes.tile),
    codes: new Uint8Array(buffer, take(sizes.codes), TILE_VALUES),
    panel: floats(sizes.panel),
    offsets: new Int32Array(buffer, take(sizes.offsets), sizes.offsets),
    perPart: [floats(MOST_PARTS), floats(MOST_PARTS), floats(MOST_PARTS)],
    energies: new Float64Array(buffer, take(sizes.energies), 2),
  };
}

let workspace: ReturnType<typeof createWorkspace> | undefined;

/** Visits the runs that are contiguous both in the weight, from `outside`, and in the tile, from `inside`. */
function forEachSpan(
  { start, rows, columns, stride }: Tile,
  visit: (outside: number, inside: number, count: number) => void,
): void {
  if (stride === columns) visit(start, 0, rows * columns);
  else for (let row = 0; row < rows; row++) visit(start + row * stride, row * columns, columns);
}

/** Loads each tile into the kernels' memory in turn. */
function forEachTile(
  { data }: FloatTensor,
  { tiles, pairOrder }: Tiling,
  visit: (tile: Tile, parts: number, space: NonNullable<typeof workspace>) => void,
): void {
  workspace ??= createWorkspace();
  const { kernels, tile: values, offsets, panel } = workspace;
  let [knownLength, knownStep] = [0, 0];
  for (const tile of tiles) {
    const { rows, columns, byRow } = tile;
    const [parts, length, step] = byRow ? [rows, columns, 1] : [columns, rows, columns];
    if (length !== knownLength || step !== knownStep) {
      for (let k = 0; k < length; k++) offsets[k] = (pairOrder ? pairOrder[k] : k) * step;
      [knownLength, knownStep] = [length, step];
    }
    forEachSpan(tile, (outside, inside, count) => values.set(data.subarray(outside, outside + count), inside));
    kernels.setTile(values.byteOffset, offsets.byteOffset, panel.byteOffset, parts, length, byRow ? columns : 1);
    visit(tile, parts, workspace);
  }
}

/** For each scale, its weights' range, which holds zero, and the largest magnitude that a pair of them sums to. */
export interface PartRanges {
  lows: Float32Array;
  highs: Float32Array;
  pairSums: Float32Array;
}

/** Finds each part's extremes or, given `leastError`, the range that rounds it best to so many levels. */
export function tiledRanges(
  tensor: FloatTensor,
  tiling: Tiling,
  leastError?: { levels: number; symmetric: boolean },
): PartRanges {
  const [lows, highs, pairSums] = [0, 1, 2].map(() => new Float32Array(tiling.scaleCount));
  const { levels = 0, symmetric = false } = leastError ?? {};
  forEachTile(tensor, tiling, ({ scale, scaleStep }, parts, { kernels, perPart: [low, high, sums] }) => {
    kernels.findRanges(low.byteOffset, high.byteOffset, sums.byteOffset, levels, symmetric);
    for (let part = 0, at = scale; part < parts; part++, at += scaleStep) {
      lows[at] = Math.min(lows[at], low[part]);
      highs[at] = Math.max(highs[at], high[part]);
      pairSums[at] = Math.max(pairSums[at], sums[part]);
    }
  });
  return { lows, highs, pairSums };
}

/**
 * Rounds to the nearest codes, and returns the low byte of each. A pair of codes that sums to more than `pairs.limit`
 * is pulled back to it with `pairs.guard`, and otherwise reported as `exceeded`.
 */
export function tiledRounding(
  tensor: FloatTensor,
  tiling: Tiling,
  { scales, zeroPoints, min, max }: QuantParams,
  pairs = { limit: Infinity, guard: false },
): { bytes: Uint8Array; sqnr: number; exceeded: boolean } {
  const bytes = new Uint8Array(elementCount(tensor.dims));
  let [signal, noise, exceeded] = [0, 0, 0];
  forEachTile(tensor, tiling, (tile, parts, { kernels, codes, energies, perPart: [ownScales, words] }) => {
    const points = new Int32Array(words.buffer, words.byteOffset, words.length);
    for (let part = 0; part < Math.ceil(parts / LANES) * LANES; part++) {
      const at = tile.scale + Math.min(part, parts - 1) * tile.scaleStep;
      ownScales[part] = scales[at];
      points[part] = zeroPoints[at];
    }
    exceeded |= kernels.roundTile(
      ownScales.byteOffset,
      points.byteOffset,
      min,
      max,
      pairs.limit,
      pairs.guard,
      codes.byteOffset,
      energies.byteOffset,
    );
    signal += energies[0];
    noise += energies[1];
    forEachSpan(tile, (outside, inside, count) => bytes.set(codes.subarray(inside, inside + count), outside));
  });
  return { bytes, sqnr: decibels(signal, noise), exceeded: exceeded !== 0 };
}
