import { type Graph, ints } from "../../onnx/graph.js";
import { GraphWriter } from "../../onnx/graph-writer.js";
import { int64Tensor } from "../../onnx/tensor.js";
import { createSession, type Session, type Tensors } from "../../runtime/session.js";
import type { Matrix } from "./matrix.js";

/** Writes arithmetic as ONNX nodes. Tensors are known by name, and a kernel's inputs by the keys of its feeds. */
export class Formula extends GraphWriter {
  /** An operator without attributes. A number stands for a float scalar. */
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

  /** `key` must tell this formula from every other. */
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

  /** from − left · right, or from − left · rightᵀ. */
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
