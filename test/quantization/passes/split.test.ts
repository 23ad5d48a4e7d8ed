import { describe, expect, it } from "vitest";
import { float, int, ints, type Node, text } from "../../../src/onnx/graph.js";
import type { Tensor } from "../../../src/onnx/tensor.js";
import { sketch } from "../../support/sketch.js";
import { fused, fusedModel } from "../../support/weights.js";
import { opsOf, prepared } from "./support.js";

describe("Einsum", () => {
  it.each([
    ["btd,dhk->bthk", [2, 3, 4], [4, 5, 6], true],
    ["bthk,hkd->btd", [2, 3, 4, 5], [4, 5, 6], true],
    ["bhtk,dkh->dbt", [2, 4, 3, 5], [6, 5, 4], true],
    ["...d, hkd -> ...kh", [2, 3, 4], [5, 6, 4], true],
    ["bd...,ed->be...", [2, 4, 3, 3], [5, 4], true],
    ["zd,da", [2, 4], [4, 5], true],
    ["d,de->e", [4], [4, 5], true],
    ["bhd,hde->bhe", [2, 3, 4], [3, 4, 5], false],
    ["btd,de->be", [2, 3, 4], [4, 5], false],
    ["bd,def->be", [2, 4], [4, 5, 3], false],
    ["bdd,de->be", [2, 4, 4], [4, 5], false],
    ["bd,de->be", [2, 1], [4, 5], false],
  ])("%s computes the same, with the weights on either side", async (equation, input, weight, rewritten) => {
    const swapped = equation.replace(/^([^,]*),([^-]*)/, "$2,$1");
    const model = sketch({ x: input }, (g) => [
      g.op("Einsum", ["x", g.random(weight)], { equation: text(equation) }),
      g.op("Einsum", [g.random(weight), "x"], { equation: text(swapped) }),
    ]);
    expect(opsOf(await prepared(model)).match(/Einsum|MatMul/g)).toEqual(
      Array(2).fill(rewritten ? "MatMul" : "Einsum"),
    );
  });
});

describe("fused operators", () => {
  it.each([
    ["Relu", []],
    ["LeakyRelu", [0.3]],
    ["Clip", [-0.5, 2]],
    ["HardSigmoid", [0.1, 0.3]],
    ["Tanh", []],
  ])("splits a FusedConv with %s and a residual", async (activation, value) => {
    const attributes: Node["attributes"] = { activation: text(activation), pads: ints([1, 1, 1, 1]), group: int(2) };
    if (value.length > 0) attributes.activation_params = { kind: "floats", value };
    const model = fusedModel({ x: [2, 4, 5, 5] }, (g) =>
      fused(g, "FusedConv", ["x", g.random([4, 2, 3, 3], 0.2), g.random([4]), "x"], attributes),
    );
    expect(opsOf(await prepared(model))).toBe(`Conv Add ${activation}`);
  });

  it("splits FusedGemm and FusedMatMul, with their factors and transposes", async () => {
    const model = fusedModel({ x: [3, 4] }, (g) => {
      const scaled = { transB: int(1), alpha: float(0.5) };
      const leaky = { ...scaled, activation: text("LeakyRelu"), activation_alpha: float(0.4) };
      const [hidden] = fused(g, "FusedGemm", ["x", g.random([6, 4]), g.random([6])], leaky);
      return fused(g, "FusedMatMul", [hidden, g.random([5, 6])], scaled);
    });
    expect(opsOf(await prepared(model))).toBe("Gemm LeakyRelu MatMul");
  });

  it.each([true, false])("splits EmbedLayerNormalization (optional inputs: %s)", async (optional) => {
    const ids = (...values: number[]): Tensor => ({ type: "int32", dims: [2, 3], data: Int32Array.from(values) });
    const feeds = {
      words: ids(5, 1, 7, 0, 2, 2),
      kinds: ids(0, 1, 1, 0, 0, 1),
      mask: ids(1, 1, 0, 1, 0, 0),
      at: ids(3, 2, 1, 0, 0, 1),
    };
    const inputs = Object.fromEntries(
      Object.keys(feeds).map((name) => [name, { type: "int32" as const, shape: ["batch", "length"] }]),
    );
    const model = fusedModel(inputs, (g) => {
      const given = (name: string) => (optional ? name : "");
      const tables = [g.random([8, 4]), g.random([5, 4]), given(g.random([2, 4]))];
      const all = ["words", given("kinds"), ...tables, g.random([4]), g.random([4]), given("mask"), given("at")];
      const [states, lengths, sum] = fused(g, "EmbedLayerNormalization", all, {}, 3);
      return [states, g.op("Add", [g.cast(lengths, "float32"), 1]), sum];
    });
    expect(opsOf(await prepared(model, { feeds }))).not.toContain("Embed");
  });
});
