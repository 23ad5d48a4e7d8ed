import { fromFloat16Bits } from "../../onnx/half.js";
import type { Tensor } from "../../onnx/tensor.js";
import type { Tensors } from "../../runtime/session.js";

/** The relative error that reordered sums and rounded constants can explain. */
const TOLERANCE = { single: 1e-3, half: 3e-2 };
/** Below this root mean square, a difference is noise whatever the output's size. */
const NOISE = 1e-6;

/** The first output that changed by more than rounding explains. */
export function changedOutput(expected: Tensors, actual: Tensors, halfPrecision: boolean): string | undefined {
  const tolerance = halfPrecision ? TOLERANCE.half : TOLERANCE.single;
  return Object.keys(expected).find((name) => !agrees(expected[name], actual[name], tolerance));
}

function agrees(expected: Tensor, actual: Tensor, tolerance: number): boolean {
  if (expected.type !== actual.type || expected.dims.join() !== actual.dims.join()) return false;
  const read = expected.type === "float16" ? (bits: number | bigint) => fromFloat16Bits(Number(bits)) : Number;
  const { length } = expected.data;
  let [signal, noise, unequal] = [0, 0, 0];
  for (let at = 0; at < length; at++) {
    const a = read(expected.data[at]);
    const b = read(actual.data[at]);
    if (a !== b) unequal++;
    // What overflowed in float16 may well be finite now.
    if (!Number.isFinite(a)) continue;
    signal += a * a;
    noise += (a - b) ** 2;
  }
  // Rounding can flip a near tie in an ArgMax.
  if (!expected.type.startsWith("float")) return unequal <= 10 * tolerance * length;
  return noise <= tolerance ** 2 * signal + NOISE ** 2 * length;
}
