/* IEEE 754 binary16 and bfloat16, which Node 20 has no typed arrays for. Rounding is to nearest, ties to even. */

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
