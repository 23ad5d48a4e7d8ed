// Writes the nodes that select a tensor's unpadded rows. They decide as `keptRows` does, but while the model runs,
// because a tensor's sizes are not known before.

import { keptPositions } from "../../data/core/padding.js";
import { int, type Model, type ValueInfo } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { attentionMaskOf } from "../../onnx/task.js";
import { elementCount, int64Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";

export class UnpaddedRows {
  private readonly mask?: string;
  /** The added input that holds a 0, and then the indices of the unpadded positions. */
  private readonly indices: string;

  constructor(
    private readonly source: Model,
    private readonly writer: GraphWriter,
  ) {
    this.mask = attentionMaskOf(source.graph.inputs);
    this.indices = writer.freshName();
  }

  /**
   * The unpadded positions of a tensor [batch, sequence, ...] or [batch × sequence, ...], one to a row. A tensor of
   * another shape becomes one row. Undefined if the model has no mask, or the tensor's rank rules those shapes out.
   */
  of(tensor: string, rank = 0): string | undefined {
    const { writer, mask, indices } = this;
    if (!mask || rank < 2) return undefined;
    const list = (...values: number[]): string => writer.constant(int64Tensor(values));
    const sizeOf = (name: string, axis: number): string =>
      writer.op("Shape", [name], { start: int(axis), end: int(axis + 1) });
    const [batch, sequence] = [0, 1].map((axis) => sizeOf(mask, axis));
    const positions = writer.op("Mul", [batch, sequence]);
    const hasSize = (axis: number, size: string): string => writer.op("Equal", [sizeOf(tensor, axis), size]);
    const conditions = rank === 2 ? [hasSize(0, positions)] : [hasSize(0, batch), hasSize(1, sequence)];
    for (let axis = 2; axis < rank - 1; axis++) conditions.push(writer.op("Not", [hasSize(axis, sequence)]));
    const fits = conditions.reduce((all, condition) => writer.op("And", [all, condition]));
    const choose = (ifFits: string, otherwise: string): string => writer.op("Where", [fits, ifFits, otherwise]);
    const shape = writer.op("Concat", [choose(positions, list(1)), list(-1)], { axis: int(0) });
    const rows = writer.op("Slice", [indices, choose(list(1), list(0)), choose(list(2 ** 31), list(1))]);
    return writer.op("Gather", [writer.op("Reshape", [tensor, shape]), rows]);
  }

  /** As `of`, but with the tensor's last axis as the columns. */
  matrixOf(tensor: string, rank: number): string | undefined {
    const { writer } = this;
    const rows = this.of(tensor, rank);
    if (!rows) return undefined;
    const width = writer.op("Shape", [tensor], { start: int(-1) });
    return writer.op("Reshape", [
      rows,
      writer.op("Concat", [writer.constant(int64Tensor([-1])), width], { axis: int(0) }),
    ]);
  }

  /** Returns the model with these outputs, and a function that adds the indices to a batch's feeds. */
  finish(outputs: ValueInfo[]): { model: Model; feed(feeds: Tensors): Tensors } {
    const { mask, indices } = this;
    const model = this.writer.finish(this.source, outputs);
    if (!mask) return { model, feed: (feeds) => feeds };
    model.graph.inputs = [...model.graph.inputs, { name: indices, type: "int64", shape: [indices] }];
    const feed = (feeds: Tensors): Tensors => {
      const kept = keptPositions(feeds[mask]) ?? Array(elementCount(feeds[mask].dims)).keys();
      return { ...feeds, [indices]: int64Tensor([0, ...kept]) };
    };
    return { model, feed };
  }
}
