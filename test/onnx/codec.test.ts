import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { ModelProtoSchema } from "onnx-buf";
import { describe, expect, it } from "vitest";
import { decodeModel } from "../../src/onnx/decode.js";
import { encodeModel } from "../../src/onnx/encode.js";
import type { Attribute } from "../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../src/onnx/tensor.js";
import { buildModel, node, randomTensor } from "../support/models.js";

const name = fc.string({ unit: "grapheme", minLength: 1, maxLength: 150, size: "max" });
const tensor = fc.oneof(fc.nat(70), fc.nat(5000)).map((length) => randomTensor([length]));
const attribute: fc.Arbitrary<Attribute> = fc.oneof(
  fc.record({ kind: fc.constant("int" as const), value: fc.maxSafeInteger() }),
  fc.record({ kind: fc.constant("ints" as const), value: fc.array(fc.integer()) }),
  fc.record({ kind: fc.constant("float" as const), value: fc.float() }),
  fc.record({ kind: fc.constant("floats" as const), value: fc.array(fc.float()) }),
  fc.record({ kind: fc.constant("string" as const), value: name }),
  fc.record({ kind: fc.constant("tensor" as const), value: tensor }),
);

describe("encodeModel", () => {
  it("writes the bytes that a protobuf library would, and loses nothing", () => {
    const property = fc.property(name, fc.array(attribute), tensor, (label, attributes, weights) => {
      const nodes = attributes.map((value, at) => node("Op", ["x", "", label], `${label}${at}`, { value }));
      const body = buildModel({ inputs: {}, nodes, outputs: [], constants: { weights } }).graph;
      const model = buildModel({
        inputs: { x: [label, 0, 300, ""], scalar: [], unranked: { type: "int64" } },
        nodes: [...nodes, node("If", ["x"], "y", { body: { kind: "graph", value: body } })],
        constants: { weights },
      });
      model.metadata = { note: label };
      const bytes = encodeModel(model);
      expect(Buffer.compare(bytes, toBinary(ModelProtoSchema, fromBinary(ModelProtoSchema, bytes)))).toBe(0);
      expect(decodeModel(bytes)).toEqual({ ...model, irVersion: 10 });
    });
    fc.assert(property, { seed: 1, numRuns: 25 });
  });
});

describe("decodeModel", () => {
  it("reads typed fields, and drops inputs that are initializers", () => {
    const initializer = [
      { name: "w", dataType: 1, dims: [2n], floatData: [1.5, -2] },
      { name: "shape", dataType: 7, dims: [1n], int64Data: [-1n] },
    ];
    const proto = create(ModelProtoSchema, { graph: { initializer, input: [{ name: "x" }, { name: "w" }] } });
    const { graph } = decodeModel(toBinary(ModelProtoSchema, proto));
    expect(graph.inputs).toEqual([{ name: "x" }]);
    expect([...graph.initializers.values()]).toEqual([floatTensor([1.5, -2]), int64Tensor([-1])]);
  });
});
