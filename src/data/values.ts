import { InputError } from "../common/errors.js";
import type { ValueInfo } from "../onnx/graph.js";
import { fromFloat16Bits } from "../onnx/half.js";
import { tensorFromBytes } from "../onnx/tensor.js";
import { isNumberType, type NumberType, type SourceArray, sizeOfType } from "./array.js";

type Numbers = ArrayLike<number | bigint>;

const FLOAT16_MAX = 65504;
const FLOAT32_MAX = 3.4028235677973362e38;

export function isFloatType(type: string): boolean {
  return type.startsWith("float");
}

/** The type that we feed an input as. */
export function feedType({ name, type, opaqueType }: ValueInfo): NumberType {
  if (isNumberType(type)) return type;
  if (!type && !opaqueType) return "float32";
  throw new InputError(
    `The model's input "${name}" is a ${type ?? "sequence, map or optional"}; only numbers and bools can be fed.`,
  );
}

/** The values that little-endian `bytes` stand for. */
export function numbersIn(type: NumberType, bytes: Uint8Array): Numbers {
  const { data } = tensorFromBytes(type, [], bytes);
  if (type !== "float16") return data;
  const values = new Float32Array(data.length);
  for (let at = 0; at < values.length; at++) values[at] = fromFloat16Bits(data[at] as number);
  return values;
}

/** The least value of an integer type, and the first that is too large. Both are exact as doubles. */
function boundsOf(type: NumberType): [number, number] {
  if (type === "bool") return [0, 2];
  const count = 2 ** (8 * sizeOfType(type));
  return type.startsWith("u") ? [0, count] : [-count / 2, count / 2];
}

/** The first value of a block that the input can't take. */
export type ValueCheck = (bytes: Uint8Array) => { at: number; problem: string } | undefined;

/** Throws if the array's type is wrong for the input. `isMask` admits -inf, as additive attention masks hold. */
export function valueCheck(origin: string, array: SourceArray, input: ValueInfo, isMask: boolean): ValueCheck {
  const [from, to] = [array.type, feedType(input)];
  if (!isNumberType(from) || (isFloatType(from) && !isFloatType(to) && !array.untyped)) {
    const [found, fix] = isNumberType(from) ? [from, `Convert it with .astype("${to}")`] : ["text", "Give numbers"];
    throw new InputError(
      `${origin}: the data for input "${input.name}" is ${found}, but the model expects ${to}. ${fix}.`,
    );
  }
  const check =
    (find: (values: Numbers) => number, expected: string): ValueCheck =>
    (bytes) => {
      const values = numbersIn(from, bytes);
      const at = find(values);
      return at < 0 ? undefined : { at, problem: `holds ${values[at]}, but the model expects ${expected}` };
    };
  if (isFloatType(to)) {
    if (!isFloatType(from)) return () => undefined;
    const most = to === "float64" ? Number.MAX_VALUE : to === "float16" ? FLOAT16_MAX : FLOAT32_MAX;
    return check((values) => findBeyond(values as ArrayLike<number>, most, isMask), `finite ${to} values`);
  }
  // Past 2^53, a double may already have lost an integer's last digits.
  const exact = isFloatType(from) ? 2 ** 53 : Number.POSITIVE_INFINITY;
  const [low, end] = [Math.max(boundsOf(to)[0], 1 - exact), Math.min(boundsOf(to)[1], exact)];
  if (!isFloatType(from) && boundsOf(from)[0] >= low && boundsOf(from)[1] <= end) return () => undefined;
  const expected = `${to}: whole numbers from ${BigInt(low)} to ${BigInt(end) - 1n}`;
  return check((values) => findUnfit(values, low, end), expected);
}

function findBeyond(values: ArrayLike<number>, most: number, isMask: boolean): number {
  for (let at = 0; at < values.length; at++) {
    if (!(Math.abs(values[at]) <= most) && !(isMask && values[at] < 0)) return at;
  }
  return -1;
}

function findUnfit(values: Numbers, low: number, end: number): number {
  for (let at = 0; at < values.length; at++) {
    const value = values[at];
    if (!(value >= low && value < end) || (typeof value === "number" && !Number.isInteger(value))) return at;
  }
  return -1;
}
