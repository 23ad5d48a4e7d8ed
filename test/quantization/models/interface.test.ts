import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import {
  AttributeProtoSchema,
  FunctionProtoSchema,
  type ModelProto,
  ModelProtoSchema,
  OperatorSetIdProtoSchema,
  StringStringEntryProtoSchema,
  TypeProtoSchema,
  ValueInfoProtoSchema,
} from "onnx-buf";
import { describe, expect, it } from "vitest";
import { decodeModel } from "../../../src/onnx/decode.js";
import { encodeModel } from "../../../src/onnx/encode.js";
import { int, type Model } from "../../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../../src/onnx/tensor.js";
import type { Params } from "../../../src/quantization/config/params.js";
import { randomTensor, runModel, sqnr } from "../../support/models.js";
import { countOf, PORTABLE, quantized, randomBatches, worstSqnr } from "../../support/quantizing.js";
import { type Sketch, sketch } from "../../support/sketch.js";

const mlp = (middle = (_g: Sketch, x: string) => x, opset = 17) =>
  sketch({ x: ["n", 16] }, (g) => g.dense(middle(g, g.relu(g.dense("x", 16, 16))), 16, 8), opset);

/** Edits a model as a protobuf library sees it, and returns the file. */
function edited(model: Model, edit: (proto: ModelProto & { graph: NonNullable<ModelProto["graph"]> }) => void) {
  const proto = fromBinary(ModelProtoSchema, encodeModel(model));
  edit(proto as Parameters<typeof edit>[0]);
  return toBinary(ModelProtoSchema, proto);
}

async function expectSound(file: Uint8Array) {
  const model = decodeModel(file);
  const [feeds] = randomBatches(model);
  const [[exact], [actual]] = [await runModel(file, feeds), await runModel((await quantized(model)).bytes, feeds)].map(
    Object.values,
  );
  expect(sqnr(exact, actual)).toBeGreaterThan(25);
}

const SCHEMES: Params[] = [PORTABLE, { ...PORTABLE, compact: true }, { ...PORTABLE, kernel: "dynamic" }];

describe("what the user wrote in the file", () => {
  it.each(SCHEMES)("is kept by %j", async (params) => {
    const entry = (value: string) => [create(StringStringEntryProtoSchema, { key: "about", value })];
    const file = edited(mlp(undefined, 21), (proto) => {
      Object.assign(proto, {
        docString: "a",
        domain: "org.example",
        modelVersion: 2n ** 60n + 1n,
        metadataProps: entry("b"),
      });
      for (const part of [proto.graph, proto.graph.input[0], proto.graph.output[0]]) {
        Object.assign(part, { docString: `${part.name} doc`, metadataProps: entry(part.name) });
      }
      Object.assign(proto.graph.input[0].type ?? {}, { denotation: "TENSOR" });
    });
    const described = (bytes: Uint8Array) => {
      const { graph, ...model } = fromBinary(ModelProtoSchema, bytes);
      return { ...model, graph: { ...graph, node: [], initializer: [] } };
    };
    expect(described((await quantized(decodeModel(file), params)).bytes)).toEqual(described(file));
  });

  it("includes an output that is a sequence", async () => {
    const model = sketch({ x: ["n", 16] }, (g) => [g.dense("x", 16, 8), g.op("SequenceConstruct", ["Add0"])]);
    const elemType = { value: { case: "tensorType" as const, value: { elemType: 1 } } };
    const type = create(TypeProtoSchema, { value: { case: "sequenceType", value: { elemType } } });
    const file = edited(model, ({ graph }) => Object.assign(graph.output[1], { type }));
    const { bytes } = await quantized(decodeModel(file));
    expect(fromBinary(ModelProtoSchema, bytes).graph?.output[1].type).toEqual(type);
  });

  it("includes every bit of an integer attribute", async () => {
    const model = sketch({ x: ["n", 16] }, (g) => [
      g.dense("x", 16, 8),
      g.op("Mod", [g.op("Constant", []), int64Tensor([101], [])]),
    ]);
    const salt = create(AttributeProtoSchema, { name: "value_int", type: 2, i: 2n ** 60n + 37n });
    const file = edited(model, ({ graph }) => graph.node[2].attribute.push(salt));
    const { Mod0 } = await runModel((await quantized(decodeModel(file))).bytes, randomBatches(model)[0]);
    expect(Mod0.data[0]).toBe(salt.i % 101n);
  });
});

describe("an input with a default", () => {
  const ones = floatTensor(Array(16).fill(1));
  const listing = (model: Model, names: string[]) =>
    decodeModel(
      edited(model, ({ graph }) => {
        for (const { name, dataType: elemType, dims } of graph.initializer.filter((each) =>
          names.includes(each.name),
        )) {
          const dim = dims.map((value) => ({ value: { case: "dimValue" as const, value } }));
          graph.input.push(
            create(ValueInfoProtoSchema, {
              name,
              type: { value: { case: "tensorType", value: { elemType, shape: { dim } } } },
            }),
          );
        }
      }),
    );
  /** The JavaScript API can't override a default, so this takes the default away. */
  const required = (bytes: Uint8Array, name: string) =>
    decodeModel(
      edited(decodeModel(bytes), ({ graph }) => {
        graph.initializer = graph.initializer.filter((each) => each.name !== name);
      }),
    );

  it.each(SCHEMES)("can still be fed after %j", async (params) => {
    // The second constant equals the default, and must not follow it.
    const source = listing(
      mlp((g, x) => g.op("Sub", [g.op("Mul", [x, ones]), g.op("Pow", [ones, x])])),
      ["c2"],
    );
    const result = await quantized(source, params);
    expect(await result.sqnr()).toBeGreaterThan(25);
    const feeds = { ...randomBatches(source)[0], c2: randomTensor([16], 1, 0.1, 0.7) };
    const [exact, actual] = [encodeModel(source), result.bytes].map((bytes) => required(bytes, "c2"));
    expect(await worstSqnr(exact, actual, feeds)).toBeGreaterThan(25);
  });

  it("is a constant if the exporter listed every weight", async () => {
    const plain = mlp();
    const [listed, expected] = [
      await quantized(listing(plain, [...plain.graph.initializers.keys()])),
      await quantized(plain),
    ];
    expect(listed.bytes).toEqual(expected.bytes);
  });

  it("is told apart from some listed weights", async () => {
    const { model } = await quantized(
      listing(
        mlp((g, x) => g.op("Mul", [x, ones])),
        ["c0", "c1", "c2"],
      ),
    );
    expect(model.graph.optionalInputs?.map(({ name }) => name)).toEqual(["c2"]);
  });
});

describe("local functions", () => {
  const activation = (opType: string, overload = "") =>
    create(FunctionProtoSchema, {
      domain: "local",
      name: "Activation",
      overload,
      input: ["x"],
      output: ["y"],
      node: [{ opType, input: ["x"], output: ["y"] }],
      opsetImport: [{ version: 21n }],
    });
  const local = create(OperatorSetIdProtoSchema, { domain: "local", version: 1n });

  it("are told apart by their overloads", async () => {
    const model = mlp((g, x) => g.op("Activation", [g.dense(g.op("Activation", [x]), 16, 16)]), 21);
    const file = edited(model, (proto) => {
      proto.functions = [activation("Neg", "first"), activation("Tanh", "second")];
      proto.opsetImport.push(local);
      const calls = proto.graph.node.filter(({ opType }) => opType === "Activation");
      for (const [at, call] of calls.entries())
        Object.assign(call, { domain: "local", overload: proto.functions[at].overload });
    });
    await expectSound(file);
  });

  it("may be alone in importing the standard opset", async () => {
    const file = edited(
      sketch({ x: ["n", 16] }, (g) => g.op("Activation", ["x"])),
      (proto) => {
        Object.assign(proto, { functions: [activation("Gelu")], opsetImport: [local] });
        proto.graph.node[0].domain = "local";
      },
    );
    await expectSound(file);
  });
});

it("quantizes a model that rounds activations and weights to bfloat16", async () => {
  const rounded = (g: Sketch, x: string) => g.op("Cast", [g.cast(x, "bfloat16")], { to: int(1) });
  const source = mlp((g, x) => g.op("MatMul", [rounded(g, x), rounded(g, g.random([16, 16], 0.25))]));
  const result = await quantized(source);
  expect(countOf(result.model, "Cast")).toBe(2);
  expect(await result.sqnr()).toBeGreaterThan(25);
});
