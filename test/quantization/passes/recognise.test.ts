import { describe, expect, it } from "vitest";
import { float, ints, type Node } from "../../../src/onnx/graph.js";
import type { Tensor } from "../../../src/onnx/tensor.js";
import { buildModel, node, randomTensor } from "../../support/models.js";
import { opsOf, prepared, scalar } from "./support.js";

const ATTRIBUTES: Record<string, Node["attributes"]> = {
  ReduceMean: { axes: ints([-1]) },
  HardSigmoid: { alpha: float(1 / 6) },
};

/** A model from lines such as "a = Add x 3". */
function spell(program: string, outputs?: string[]) {
  const constants: Record<string, Tensor> = { gain: randomTensor([8], 1), bias: randomTensor([8], 2) };
  const nodes = program.split(";").map((line) => {
    const [output, , op, ...inputs] = line.trim().split(" ");
    for (const name of inputs) if (!Number.isNaN(Number(name))) constants[name] = scalar(Number(name));
    return node(op, inputs, output, ATTRIBUTES[op]);
  });
  return buildModel({ inputs: { x: ["n", 8, 8] }, nodes, constants, outputs, opset: 13 });
}

const RELU6 = "a = Add x 3; c = Clip a 0 6";
const ERF = "d = Div x 1.4142135; e = Erf d; p = Add e 1";
const TANH =
  "m = Mul c 0.044715; s = Add x m; k = Mul s 0.7978845; t = Tanh k; p = Add 1 t; h = Mul x 0.5; y = Mul h p";
const CENTRED = "m = ReduceMean x; d = Sub x m";
const SPREAD = `${CENTRED}; q = Pow d 2; v = ReduceMean q; e = Add v 0.00001; s = Sqrt e`;

describe("functions that are spelt out", () => {
  it.each([
    ["HardSwish", "Paddle", `${RELU6}; m = Mul x c; y = Div m 6`],
    ["HardSwish", "TensorFlow", `${RELU6}; m = Mul c 0.16666667; y = Mul m x`],
    ["HardSwish", "PyTorch", "g = HardSigmoid x; y = Mul x g"],
    ["HardSwish", "Relu and Min", "a = Add 3 x; r = Relu a; c = Min r 6; h = Div x 6; y = Mul h c"],
    ["HardSigmoid", "PyTorch", `${RELU6}; y = Div c 6`],
    ["HardSigmoid", "Keras", "m = Mul x 0.2; a = Add m 0.5; y = Clip a 0 1"],
    ["Gelu", "PyTorch", `${ERF}; m = Mul x p; y = Mul m 0.5`],
    ["Gelu", "TensorFlow", `h = Mul 0.5 x; ${ERF}; y = Mul h p`],
    ["Gelu", "tanh and Pow", `c = Pow x 3; ${TANH}`],
    ["Gelu", "tanh and Mul", `q = Mul x x; c = Mul x q; ${TANH}`],
    ["LayerNormalization", "PyTorch", `${SPREAD}; n = Div d s; g = Mul n gain; y = Add g bias`],
    ["LayerNormalization", "no parameters", `${SPREAD}; y = Div d s`],
    [
      "LayerNormalization",
      "Keras",
      `${CENTRED}; q = Mul d d; v = ReduceMean q; e = Add v 0.001; s = Sqrt e; r = Reciprocal s; g = Mul r gain; ` +
        "a = Mul x g; b = Mul m g; c = Sub bias b; y = Add a c",
    ],
  ])("finds %s as in %s", async (op, _, program) => {
    const original = spell(program);
    const model = await prepared(original);
    expect(opsOf(model)).toBe(op);
    expect(model.graph.nodes[0].aliases).toHaveLength(original.graph.nodes.length - 1);
  });

  it.each([
    ["another offset", "a = Add x 2.9; c = Clip a 0 6; m = Mul x c; y = Div m 6"],
    ["another GELU", "d = Div x 1.5; e = Erf d; p = Add e 1; m = Mul x p; y = Mul m 0.5"],
    [
      "epsilon outside the root",
      `${CENTRED}; q = Pow d 2; v = ReduceMean q; s = Sqrt v; e = Add s 0.00001; y = Div d e`,
    ],
    ["RMSNorm", "q = Pow x 2; v = ReduceMean q; e = Add v 0.00001; s = Sqrt e; n = Div x s; y = Mul n gain"],
  ])("is not fooled by %s", async (_, program) => {
    expect(opsOf(await prepared(spell(program)))).toBe(opsOf(spell(program)));
  });

  it("tells two LayerNorms in a row apart", async () => {
    const second = SPREAD.replaceAll(/\b[mdqves]\b/g, "$&2").replaceAll(/\bx\b/g, "n");
    const model = await prepared(spell(`${SPREAD}; n = Div d s; ${second}; y = Div d2 s2`));
    expect(opsOf(model)).toBe("LayerNormalization LayerNormalization");
  });

  it("leaves what follows, and a function whose middle is read", async () => {
    const program = `${RELU6}; m = Mul x c; h = Div m 6; y = Add h x`;
    expect(opsOf(await prepared(spell(program)))).toBe("HardSwish Add");
    expect(opsOf(await prepared(spell(program, ["c", "y"])))).toBe("Add Clip Mul Div Add");
  });
});
