/**
 * The ONNX code and the typed array of each element type. 16-bit floats are kept as bits, and 4-bit types are packed
 * two to a byte.
 */
export const ELEMENT_TYPES = {
  float32: { code: 1, array: Float32Array },
  uint8: { code: 2, array: Uint8Array },
  int8: { code: 3, array: Int8Array },
  uint16: { code: 4, array: Uint16Array },
  int16: { code: 5, array: Int16Array },
  int32: { code: 6, array: Int32Array },
  int64: { code: 7, array: BigInt64Array },
  // Strings are never decoded: `data` holds a whole encoded TensorProto.
  string: { code: 8, array: Uint8Array },
  bool: { code: 9, array: Uint8Array },
  float16: { code: 10, array: Uint16Array },
  float64: { code: 11, array: Float64Array },
  uint32: { code: 12, array: Uint32Array },
  uint64: { code: 13, array: BigUint64Array },
  bfloat16: { code: 16, array: Uint16Array },
  float8e4m3fn: { code: 17, array: Uint8Array },
  float8e4m3fnuz: { code: 18, array: Uint8Array },
  float8e5m2: { code: 19, array: Uint8Array },
  float8e5m2fnuz: { code: 20, array: Uint8Array },
  uint4: { code: 21, array: Uint8Array },
  int4: { code: 22, array: Uint8Array },
} as const;

export type ElementType = keyof typeof ELEMENT_TYPES;

export type TensorData =
  | Float32Array
  | Float64Array
  | Int8Array
  | Uint8Array
  | Int16Array
  | Uint16Array
  | Int32Array
  | Uint32Array
  | BigInt64Array
  | BigUint64Array;

/** A row-major tensor. It is never changed once made, because copies of a graph share their tensors. */
export interface Tensor {
  readonly type: ElementType;
  readonly dims: readonly number[];
  readonly data: TensorData;
}

export interface FloatTensor extends Tensor {
  readonly type: "float32";
  readonly data: Float32Array;
}

export function isFloat(tensor: Tensor | undefined): tensor is FloatTensor {
  return tensor?.type === "float32";
}

const finite = new WeakMap<FloatTensor, boolean>();

export function allFinite(tensor: FloatTensor): boolean {
  if (!finite.has(tensor)) {
    const { buffer, byteOffset, length } = tensor.data;
    finite.set(tensor, !hasFullExponent(new Int32Array(buffer, byteOffset, length)));
  }
  return finite.get(tensor) as boolean;
}

/** Adding one to the exponent carries into the sign bit only for NaN and infinity. */
function hasFullExponent(words: Int32Array): boolean {
  let carries = 0;
  for (let at = 0; at < words.length; at++) carries |= (words[at] & 0x7f800000) + 0x800000;
  return carries < 0;
}

export function elementTypeOf(code: number): ElementType | undefined {
  return (Object.keys(ELEMENT_TYPES) as ElementType[]).find((type) => ELEMENT_TYPES[type].code === code);
}

export function elementCount(dims: readonly number[]): number {
  return dims.reduce((product, size) => product * size, 1);
}

export function byteCount(type: ElementType, dims: readonly number[]): number {
  const packed = type === "int4" || type === "uint4";
  return Math.ceil(elementCount(dims) * (packed ? 0.5 : ELEMENT_TYPES[type].array.BYTES_PER_ELEMENT));
}

export function floatTensor(values: ArrayLike<number>, dims: readonly number[] = [values.length]): FloatTensor {
  return { type: "float32", dims, data: values instanceof Float32Array ? values : Float32Array.from(values) };
}

const INT64_MAX = 2n ** 63n - 1n;

/** Exporters write "to the end" as the largest int64. A double rounds that up out of range, so it is clamped. */
export function toInt64(value: number | bigint): bigint {
  if (typeof value === "bigint") return value;
  return value >= 2 ** 63 ? INT64_MAX : BigInt(value);
}

export function int64Tensor(values: readonly (number | bigint)[], dims: readonly number[] = [values.length]): Tensor {
  return { type: "int64", dims, data: BigInt64Array.from(values, toInt64) };
}

/** The elements of a small tensor of whole-byte integers, float32 or float64. */
export function numbersOf(tensor: Tensor): number[] {
  return Array.from(tensor.data as ArrayLike<number | bigint>, Number);
}

export function bytesOf({ data }: Pick<Tensor, "data">): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

/** Views little-endian bytes as a tensor, copying them only when they are misaligned. */
export function tensorFromBytes(type: ElementType, dims: readonly number[], bytes: Uint8Array): Tensor {
  const { array } = ELEMENT_TYPES[type];
  const aligned = bytes.byteOffset % array.BYTES_PER_ELEMENT === 0 ? bytes : new Uint8Array(bytes);
  const length = Math.floor(aligned.byteLength / array.BYTES_PER_ELEMENT);
  return { type, dims, data: new array(aligned.buffer as ArrayBuffer, aligned.byteOffset, length) };
}

// IEEE 754 binary16 and bfloat16, which Node 20 has no typed arrays for. Rounding is to nearest, ties to even.

const SINGLE = new Float32Array(1);
const SINGLE_BITS = new Uint32Array(SINGLE.buffer);

export function toFloat16Bits(value: number): number {
  SINGLE[0] = value;
  return float32BitsToFloat16(SINGLE_BITS[0]);
}

export function toBFloat16Bits(value: number): number {
  if (Number.isNaN(value)) return 0x7fc0;
  SINGLE[0] = value;
  return (SINGLE_BITS[0] + 0x7fff + ((SINGLE_BITS[0] >>> 16) & 1)) >>> 16;
}

export function fromBFloat16Bits(bits: number): number {
  SINGLE_BITS[0] = bits << 16;
  return SINGLE[0];
}

export function fromFloat16Bits(bits: number): number {
  const sign = bits & 0x8000 ? -1 : 1;
  const exponent = (bits >> 10) & 0x1f;
  const fraction = bits & 0x3ff;
  if (exponent === 0x1f) return fraction ? Number.NaN : sign * Number.POSITIVE_INFINITY;
  return sign * (exponent ? (1024 + fraction) * (1 << exponent) : 2 * fraction) * 2 ** -25;
}

export function toFloat16Array(values: Float32Array): Uint16Array {
  const words = new Uint32Array(values.buffer, values.byteOffset, values.length);
  const halves = new Uint16Array(values.length);
  for (let at = 0; at < words.length; at++) halves[at] = float32BitsToFloat16(words[at]);
  return halves;
}

function float32BitsToFloat16(word: number): number {
  return ((word >>> 16) & 0x8000) | halfMagnitude(word & 0x7fffffff);
}

function halfMagnitude(word: number): number {
  if (word > 0x7f800000) return 0x7e00;
  const exponent = (word >>> 23) - 112;
  if (exponent >= 31) return 0x7c00;
  if (exponent < -10) return 0;
  // Below the normal range, the implicit leading one moves into the fraction.
  const bits = exponent > 0 ? word - (112 << 23) : (word & 0x7fffff) | 0x800000;
  const shift = exponent > 0 ? 13 : 14 - exponent;
  return (bits + (1 << (shift - 1)) - 1 + ((bits >>> shift) & 1)) >>> shift;
}
