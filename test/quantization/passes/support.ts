import { expect } from "vitest";
import type { Model } from "../../../src/onnx/graph.js";
import { floatTensor } from "../../../src/onnx/tensor.js";
import { prepareModel } from "../../../src/quantization/passes/prepare.js";
import type { Tensors } from "../../../src/runtime/session.js";
import { randomTensor, runModel, sqnr } from "../../support/models.js";

export const scalar = (value: number) => floatTensor([value], []);

export const opsOf = (model: Model) => model.graph.nodes.map(({ op }) => op).join(" ");

export function randomFeeds({ graph }: Model, seed = "feeds"): Tensors {
  const dimsOf = (shape: (number | string)[] = []) => shape.map((size) => (typeof size === "number" ? size : 2));
  return Object.fromEntries(graph.inputs.map(({ name, shape }) => [name, randomTensor(dimsOf(shape), seed + name, 2)]));
}

export async function expectSameOutputs(original: Model | Uint8Array, changed: Model, feeds: Tensors, decibels = 90) {
  const expected = await runModel(original, feeds, { optimize: "disabled" });
  const actual = await runModel(changed, feeds, { optimize: "disabled" });
  expect(Object.keys(actual)).toEqual(Object.keys(expected));
  for (const [name, tensor] of Object.entries(expected)) {
    expect([actual[name].type, actual[name].dims]).toEqual([tensor.type, tensor.dims]);
    expect(sqnr(tensor, actual[name])).toBeGreaterThan(decibels);
  }
}

/** Prepares a model with no sample, so that no pass can be skipped, and compares its outputs with the original's. */
export async function prepared(
  original: Model,
  { optimize = true, feeds = randomFeeds(original), decibels = 90 } = {},
) {
  const { model, warnings } = await prepareModel(original, { optimize, runtime: "cpu" });
  expect(warnings).toEqual([]);
  await expectSameOutputs(original, model, feeds, decibels);
  return model;
}
