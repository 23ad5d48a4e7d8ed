import { isObject } from "../../common/json.js";
import { elementCount, type TensorData } from "../../onnx/tensor.js";
import { isNumberType, numberArray, type SourceArray, showShape, textArray, untypedArray } from "../array.js";

const MOST_AXES = 32;
const FORMS = "Give { data, dims }, a typed array or nested arrays";

export function isTensorLike(value: unknown): value is Record<string, unknown> {
  if (!isObject(value) || !("data" in value)) return false;
  const dims = value.dims ?? value.shape;
  return Array.isArray(dims) && dims.every((size) => typeof size === "number");
}

/** The array that a JavaScript value stands for, or why it stands for none. */
export function arrayOf(value: unknown): SourceArray | string {
  if (!isTensorLike(value)) return ArrayBuffer.isView(value) ? typedArray(value) : nestedArray(value);
  const dims = [...((value.dims ?? value.shape) as number[])];
  const { data, type } = value;
  if (type !== undefined && type !== "string" && !isNumberType(type)) {
    return `its type ${JSON.stringify(String(type))} isn't supported. Give float32`;
  }
  const array = ArrayBuffer.isView(data) ? typedArray(data) : nestedArray(data);
  if (typeof array === "string") return array;
  if (!dims.every((size) => Number.isInteger(size) && size >= 0) || elementCount(dims) !== elementCount(array.dims)) {
    return `its ${elementCount(array.dims)} values don't make the shape ${showShape(dims)}. Correct its dims`;
  }
  // JavaScript has no arrays of these two types, so tensors keep their bits in integers.
  const isBits = (type === "float16" && array.type === "uint16") || (type === "bool" && array.type === "uint8");
  return { ...array, dims, type: isBits ? type : array.type };
}

function typedArray(view: ArrayBufferView): SourceArray | string {
  const tag = String(Reflect.get(view, Symbol.toStringTag));
  const type = tag.replace(/Big|Clamped|Array/g, "").toLowerCase();
  const data = view as TensorData;
  return isNumberType(type) ? numberArray(type, [data.length], data) : `it is a ${tag}. ${FORMS}`;
}

function isList(value: unknown): value is ArrayLike<unknown> {
  return Array.isArray(value) || (ArrayBuffer.isView(value) && "length" in value);
}

function nestedArray(root: unknown): SourceArray | string {
  const dims: number[] = [];
  for (let value = root; isList(value) && dims.length < MOST_AXES; value = value[0]) dims.push(value.length);
  const leaves: unknown[] = [];
  const collect = (value: unknown, axis: number): boolean => {
    if (axis === dims.length) return !isList(value) && leaves.push(value) > 0;
    if (!isList(value) || value.length !== dims[axis]) return false;
    for (let at = 0; at < value.length; at++) if (!collect(value[at], axis + 1)) return false;
    return true;
  };
  if (!collect(root, 0)) return "its rows differ in length. Pad them, or yield each length as a batch of its own";

  if (leaves.length && leaves.every((leaf) => typeof leaf === "string")) return textArray(dims, leaves);
  if (leaves.every((leaf): leaf is bigint => typeof leaf === "bigint" && BigInt.asIntN(64, leaf) === leaf)) {
    return numberArray("int64", dims, BigInt64Array.from(leaves));
  }
  const odd = leaves.findIndex((leaf) => !["number", "boolean", "bigint"].includes(typeof leaf));
  if (odd < 0) return untypedArray(dims, Float64Array.from(leaves, Number));
  const found = leaves[odd] === null || leaves[odd] === undefined ? leaves[odd] : `a JavaScript ${typeof leaves[odd]}`;
  return `it has ${found} where a number should be. ${FORMS}`;
}
