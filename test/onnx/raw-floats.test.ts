import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { ModelProtoSchema } from "onnx-buf";
import { expect, test } from "vitest";
import { withRawFloats } from "../../src/onnx/decode.js";

test("float_data becomes the same numbers as raw_data, wherever the tensor is", () => {
  const property = fc.property(fc.float32Array({ minLength: 1, maxLength: 99, noNaN: true }), (values) => {
    const modelWith = (data: object) => {
      const t = { name: "w", dataType: 1, dims: [BigInt(values.length)], ...data };
      const node = [{ attribute: [{ t, i: -1n, f: 2, floats: [3] }, { g: { initializer: [t] } }] }];
      return create(ModelProtoSchema, { graph: { node, initializer: [t] } });
    };
    const changed = withRawFloats(toBinary(ModelProtoSchema, modelWith({ floatData: [...values] })));
    expect(fromBinary(ModelProtoSchema, changed)).toEqual(modelWith({ rawData: new Uint8Array(values.buffer) }));
  });
  fc.assert(property, { seed: 1 });
});

test("any bytes at all keep their length", () => {
  const property = fc.property(fc.uint8Array({ maxLength: 200 }), (bytes) => {
    expect(withRawFloats(Uint8Array.of(58, ...bytes))).toHaveLength(bytes.length + 1);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
