import { expect, test } from "vitest";
import { floatTensor } from "../../src/onnx/tensor.js";
import { discard } from "../../src/runtime/session.js";

test("frees a large tensor, even one given twice, but never memory that others may share", () => {
  const [large, parent] = [new Float32Array(1 << 16), new Float32Array(1 << 16)];
  const [view, small] = [parent.subarray(1), new Float32Array(4)];
  discard([large, large, view, small].map((data) => floatTensor(data)));
  expect([large.length, parent.length, small.length]).toEqual([0, 1 << 16, 4]);
});
