// Batched float32 matrices. Slicing is done in JavaScript, and heavy arithmetic by ONNX Runtime.

import { type Graph, ints } from "../../onnx/graph.js";
import { GraphWriter } from "../../onnx/graph-writer.js";
import { elementCount, type FloatTensor, floatTensor, int64Tensor } from "../../onnx/tensor.js";
import { createSession, type Session, type Tensors } from "../../runtime/session.js";

/** [groups, rows, columns]: a matrix for each group of a layer. */
export type Matrix = FloatTensor;

/** A half-open range of indices, [start, end). */
export type Span = readonly [number, number];

export function zeros(dims: readonly number[]): Matrix {
  return floatTensor(new Float32Array(elementCount(dims)), dims);
}

/** Splits [0, length) into the fewest spans of at most `longest`, of about equal length. */
export function spansOf(length: number, longest: number): Span[] {
  const count = Math.ceil(length / longest);
  const edge = (index: number): number => Math.round((index * length) / count);
  return Array.from({ length: count }, (_, index) => [edge(index), edge(index + 1)]);
}

function copy(from: Float32Array, start: number, to: Float32Array, at: number, count: number): void {
  // Making a view costs more than copying a short run.
  if (count > 48) to.set(from.subarray(start, start + count), at);
  else for (let k = 0; k < count; k++) to[at + k] = from[start + k];
}

/** Returns a block of each group's matrix. A contiguous block is a view, not a copy. */
export function block(matrix: Matrix, [top, bottom]: Span, [left, right]: Span): Matrix {
  const [groups, rows, columns] = matrix.dims;
  const dims = [groups, bottom - top, right - left];
  if (dims[2] === columns && (groups === 1 || dims[1] === rows)) {
    return floatTensor(matrix.data.subarray(top * columns, top * columns + elementCount(dims)), dims);
  }
  const part = zeros(dims);
  for (let group = 0, at = 0; group < groups; group++) {
    for (let row = top; row < bottom; row++, at += dims[2]) {
      copy(matrix.data, (group * rows + row) * columns + left, part.data, at, dims[2]);
    }
  }
  return part;
}

export function columnsOf(matrix: Matrix, columns: Span): Matrix {
  return block(matrix, [0, matrix.dims[1]], columns);
}

/** Writes `part` into each group, with its first entry at row `top` and column `left`. */
export function setBlock(matrix: Matrix, top: number, left: number, part: Matrix): void {
  const [groups, rows, width] = part.dims;
  for (let group = 0, at = 0; group < groups; group++) {
    for (let row = top; row < top + rows; row++, at += width) {
      copy(part.data, at, matrix.data, (group * matrix.dims[1] + row) * matrix.dims[2] + left, width);
    }
  }
}

export function subtractFromRows({ data, dims }: Matrix, amounts: ArrayLike<number>): void {
  const columns = dims[2];
  for (let row = 0; row < amounts.length; row++) {
    const amount = Math.fround(amounts[row]);
    for (let at = row * columns, end = at + columns; at < end; at++) data[at] -= amount;
  }
}

export function scaleRows({ data, dims: [groups, rows, columns] }: Matrix, [top, bottom]: Span, by: number): void {
  for (let group = 0; group < groups; group++) {
    const end = (group * rows + bottom) * columns;
    for (let at = (group * rows + top) * columns; at < end; at++) data[at] *= by;
  }
}

/**
 * Writes arithmetic as ONNX nodes. Tensors are referred to by name, and the inputs' names are the keys of the feeds.
 */
export class Formula extends GraphWriter {
  /** Writes an operator that has no attributes. A number stands for a float scalar. */
  of(op: string, ...inputs: (string | number)[]): string {
    return this.op(
      op,
      inputs.map((input) => (typeof input === "number" ? this.scalar(input) : input)),
    );
  }

  transposed(matrix: string): string {
    return this.op("Transpose", [matrix], { perm: ints([0, 2, 1]) });
  }

  /** [groups, rows, columns] → [groups, rows, 1]. */
  rowMeans(matrix: string): string {
    return this.of("ReduceMean", matrix, this.constant(int64Tensor([2])));
  }
}

/** Runs formulas on the runtime's SIMD kernels. Each is compiled once, for tensors of any size. */
export class TensorEngine {
  private readonly compiled = new Map<string, { session: Session; outputs: Record<string, string> }>();

  constructor(private readonly runtime: string) {}

  /** Runs the formula that `write` builds. It is compiled once per `key`, so each formula needs a key of its own. */
  async run<Output extends string>(
    key: string,
    feeds: Tensors,
    write: (formula: Formula) => Record<Output, string>,
  ): Promise<Record<Output, Matrix>> {
    let kernel = this.compiled.get(key);
    if (!kernel) {
      const inputs = Object.entries(feeds).map(([name, { type, dims }]) => ({ name, type, shape: dims.map(() => "") }));
      const graph: Graph = { name: key, nodes: [], initializers: new Map(), inputs, outputs: [] };
      const formula = new Formula(graph);
      const outputs: Record<string, string> = write(formula);
      const model = formula.finish(
        { graph, opset: 21, domains: {}, metadata: {}, functions: [] },
        Object.values(outputs).map((name) => ({ name })),
      );
      kernel = { session: await createSession(model, { runtime: this.runtime, optimize: "extended" }), outputs };
      this.compiled.set(key, kernel);
    }
    const results = await kernel.session.run(feeds);
    const named = Object.entries(kernel.outputs).map(([output, name]) => [output, results[name]]);
    return Object.fromEntries(named);
  }

  async product(left: Matrix, right: Matrix): Promise<Matrix> {
    return (await this.run("product", { left, right }, (f) => ({ product: f.of("MatMul", "left", "right") }))).product;
  }

  /** Returns from − left · right, or from − left · rightᵀ if `transposed`. */
  async minusProduct(from: Matrix, left: Matrix, right: Matrix, transposed = false): Promise<Matrix> {
    if (left.dims[2] === 0) return { ...from, data: from.data.slice() };
    const { rest } = await this.run(`minusProduct ${transposed}`, { from, left, right }, (f) => ({
      rest: f.of("Sub", "from", f.of("MatMul", "left", transposed ? f.transposed("right") : "right")),
    }));
    return rest;
  }

  async release(): Promise<void> {
    for (const { session } of this.compiled.values()) await session.release();
  }
}
