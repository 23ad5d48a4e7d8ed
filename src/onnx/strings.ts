// String tensors. Their `data` is an encoded TensorProto, so they can be stored and sent like any other tensor.

import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { TensorProtoSchema } from "onnx-buf";
import { bytesOf, ELEMENT_TYPES, type Tensor } from "./tensor.js";

export function stringTensor(strings: readonly string[], dims: readonly number[] = [strings.length]): Tensor {
  const stringData = strings.map((text) => Buffer.from(text));
  const proto = create(TensorProtoSchema, { dims: dims.map(BigInt), dataType: ELEMENT_TYPES.string.code, stringData });
  return { type: "string", dims, data: toBinary(TensorProtoSchema, proto) };
}

export function stringsIn(tensor: Tensor): string[] {
  return fromBinary(TensorProtoSchema, bytesOf(tensor)).stringData.map((bytes) => Buffer.from(bytes).toString());
}
