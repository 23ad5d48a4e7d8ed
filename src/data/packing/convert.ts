// Casts stored samples to the input's type, and applies the scale, mean and std of `Preprocess`.

import { ELEMENT_TYPES, elementCount, type TensorData, tensorFromBytes, toFloat16Array } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { isFloatType, type NumberType, numbersIn, showShape, sizeOfType } from "../core/array.js";
import type { Preprocess } from "../core/dataset.js";
import type { Field } from "./pack-format.js";

/** Turns the stored bytes of whole samples into the values that the model gets. */
export type Converter = (bytes: Uint8Array) => TensorData;

/** The transform `(x * scale - mean[c]) / std[c]`, where the channel c changes every `run` values. */
interface Affine {
  scale: number;
  mean: number[];
  std: number[];
  run: number;
}

type Floats = Float32Array | Float64Array;

export function createConverter(field: Field, to: NumberType, preprocess: Preprocess = {}): Converter {
  const from = field.type as NumberType;
  const affine = isFloatType(to) ? affineFor(field, preprocess) : undefined;
  const isIdentity =
    !affine || (affine.scale === 1 && affine.mean.every((m) => m === 0) && affine.std.every((s) => s === 1));
  if (from === to && isIdentity) return (bytes) => tensorFromBytes(to, [], bytes).data;
  if (!affine) return (bytes) => castIntegers(numbersIn(from, bytes), to);

  const FloatArray = to === "float64" ? Float64Array : Float32Array;
  const round = to === "float64" ? Number : Math.fround;
  const rounded = { ...affine, scale: round(affine.scale), mean: affine.mean.map(round), std: affine.std.map(round) };
  const compute = (values: ArrayLike<number | bigint>, by: Affine): Floats => {
    const floats = from.endsWith("int64")
      ? new FloatArray(Array.from(values, Number))
      : new FloatArray(values as ArrayLike<number>);
    return isIdentity ? floats : applyAffine(floats, by);
  };
  let toFloats = (bytes: Uint8Array): Floats => compute(numbersIn(from, bytes), rounded);
  if (sizeOfType(from) === 1) {
    const everyByte = Uint8Array.from({ length: 256 * affine.mean.length }, (_, at) => at % 256);
    const table = compute(numbersIn(from, everyByte), { ...rounded, run: 256 });
    toFloats = (bytes) => lookUp(bytes, table, affine.run, new FloatArray(bytes.length));
  }
  return to === "float16" ? (bytes) => toFloat16Array(toFloats(bytes) as Float32Array) : toFloats;
}

/** Works in place. Each step is stored in the array, so that it rounds as float32 arithmetic does. */
function applyAffine(values: Floats, { scale, mean, std, run }: Affine): Floats {
  const length = mean.length === 1 ? values.length : run;
  for (let at = 0, channel = 0; at < values.length; channel = (channel + 1) % mean.length) {
    const shift = mean[channel];
    const divisor = std[channel];
    for (const end = at + length; at < end; at++) {
      values[at] *= scale;
      values[at] -= shift;
      values[at] /= divisor;
    }
  }
  return values;
}

/** Converts 8-bit values through `table`, which has the shape [channels, 256]. */
function lookUp(bytes: Uint8Array, table: Floats, run: number, values: Floats): Floats {
  const length = table.length === 256 ? bytes.length : run;
  for (let at = 0, row = 0; at < bytes.length; row = row + 256 === table.length ? 0 : row + 256) {
    for (const end = at + length; at < end; at++) values[at] = table[row + bytes[at]];
  }
  return values;
}

function castIntegers(values: ArrayLike<number | bigint>, to: NumberType): TensorData {
  const result = new ELEMENT_TYPES[to].array(values.length);
  const cast = to.endsWith("int64") ? (value: number | bigint) => BigInt(value) : Number;
  for (let at = 0; at < values.length; at++) result[at] = cast(values[at]);
  return result;
}

function affineFor({ name, dims }: Field, { scale = 1, mean = 0, std = 1 }: Preprocess): Affine {
  const [means, stds] = [[mean].flat(), [std].flat()];
  const channels = Math.max(means.length, stds.length);
  if ([means, stds].some(({ length }) => length !== 1 && length !== channels) || !channels) {
    const found = `mean has ${means.length} values and std has ${stds.length}`;
    throw new InputError(`preprocess: ${found}. Give each one value, or one per channel.`);
  }
  if (![scale, ...means, ...stds].every(Number.isFinite) || stds.includes(0)) {
    throw new InputError("preprocess: scale, mean and std must be finite numbers, and std can't be 0.");
  }
  const axis = channels === 1 ? 0 : channelAxis(dims, channels);
  if (axis === undefined) {
    throw new InputError(
      `preprocess: mean and std are for ${channels} channels, but a sample of input "${name}" has shape ` +
        `${showShape(dims)}, with no such channel axis. Give one value, or one per channel.`,
    );
  }
  const spread = (values: number[]): number[] =>
    Array.from({ length: channels }, (_, at) => values[at % values.length]);
  return { scale, mean: spread(means), std: spread(stds), run: elementCount(dims.slice(axis + 1)) };
}

/** Finds the channel axis. It is first (CHW), last (HWC, features), or third from last in a video (TCHW). */
function channelAxis(dims: readonly number[], channels: number): number | undefined {
  return [0, dims.length - 1, dims.length - 3].find((axis) => dims[axis] === channels);
}
