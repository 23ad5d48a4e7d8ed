import { describe, expect, it } from "vitest";
import { int } from "../../src/onnx/graph.js";
import {
  ELEMENT_TYPES,
  floatTensor,
  fromBFloat16Bits,
  fromFloat16Bits,
  toBFloat16Bits,
  toFloat16Bits,
} from "../../src/onnx/tensor.js";
import { buildModel, node, runModel } from "../support/models.js";

describe("16-bit floats", () => {
  it.each([
    ["float16", toFloat16Bits, fromFloat16Bits, 0x7c00],
    ["bfloat16", toBFloat16Bits, fromBFloat16Bits, 0x7f80],
  ] as const)("rounds to %s as the runtime's Cast does, at and around every tie", async (type, to, from, infinity) => {
    const values = [0, -0, 65519.9, 65520, 3.4e38, Infinity, -Infinity, Number.NaN];
    for (let bits = 0; bits < infinity - 1; bits++) {
      const tie = (from(bits) + from(bits + 1)) / 2;
      values.push(tie, -tie, tie * (1 + 2 ** -22), tie * (1 - 2 ** -22));
    }
    const x = floatTensor(values);
    const nodes = [
      node("Cast", ["x"], "narrow", { to: int(ELEMENT_TYPES[type].code) }),
      node("Cast", ["narrow"], "y", { to: int(1) }),
    ];
    const { y } = await runModel(buildModel({ inputs: { x: ["n"] }, nodes }), { x }, { optimize: "disabled" });
    expect(x.data.filter((value, at) => !Object.is(from(to(value)), y.data[at]))).toHaveLength(0);
  });
});
