// Decodes images with sharp, and resizes and arranges their pixels to fit the model's input.

import { relative, sep } from "node:path";
import type { Sharp } from "sharp";
import type { Dimension, ValueInfo } from "../../onnx/graph.js";
import { InputError, messageOf } from "../../util/errors.js";
import { numberArray, type Part, type SourceArray, showShape, textArray, untypedArray } from "../core/array.js";
import { isChannelCount, looksUnbatched } from "../core/shapes.js";
import { checkedStart } from "../reading/file-start.js";
import type { ImageOptions, SourceContext } from "../reading/source.js";
import { type Depth, type ImageFile, type OpenImage, openImage } from "./pixels.js";
import { type DeepPixels, deepPixelsFor } from "./sixteen-bit.js";

/** The size and format that every image is converted to. A side that is left out depends on the image. */
export interface ImageTarget extends Omit<ImageOptions, "size" | "color" | "layout"> {
  height?: number;
  width?: number;
  color: "RGB" | "BGR" | "RGBA" | "grey";
  /** NHW is grey, with no channel axis. */
  layout: "NCHW" | "NHWC" | "NHW";
}

export const CHANNELS = { grey: 1, RGB: 3, BGR: 3, RGBA: 4 };

/** Infers missing image options from the model's input, and refuses options that contradict it. */
export function imageTarget({ name, shape = ["", "", "", ""] }: ValueInfo, options: ImageOptions): ImageTarget {
  const refuse = (problem: string, fix: string): never => {
    throw new InputError(`${problem}, but the model's input "${name}" is ${showShape(shape)}. ${fix}.`);
  };
  if (shape.length !== 3 && shape.length !== 4) {
    refuse("images need an input with a height and a width", "Save the samples with np.save instead");
  }
  const isPlanes = shape.length === 3 && !looksUnbatched(shape) && !options.layout && !isChannelCount(shape[2]);
  const sample = isPlanes ? [1, ...shape.slice(1)] : shape.slice(-3);
  const layout = isPlanes ? "NHW" : (options.layout ?? layoutOf(sample));
  const [channels, ...sides] = (layout === "NHWC" ? [sample[2], sample[0], sample[1]] : sample).map((size) =>
    typeof size === "number" ? size : undefined,
  );
  if (channels !== undefined && !isChannelCount(channels)) {
    if (options.layout) refuse(`image.layout is ${layout}`, "Correct it or remove it");
    refuse("images have 1, 3 or 4 channels", "Save the samples with np.save instead");
  }
  const usual = channels === 1 ? "grey" : channels === 4 ? "RGBA" : "RGB";
  const color = options.color === "gray" ? "grey" : (options.color ?? usual);
  if (channels !== undefined && CHANNELS[color] !== channels) refuse(`image.color is ${color}`, `Use ${usual}`);

  const [height, width] = typeof options.size === "number" ? [options.size, options.size] : (options.size ?? sides);
  if ((sides[0] ?? height) !== height || (sides[1] ?? width) !== width) {
    refuse(`image.size is [${height}, ${width}]`, "Remove it, or use image.resize to scale before cropping");
  }
  if (options.fit && (!height || !width)) refuse("image.fit needs a height and a width", "Give image.size");
  if (options.resize && options.fit && options.fit !== "crop") {
    throw new InputError(`image.resize crops the centre, so it can't go with image.fit ${options.fit}. Remove one.`);
  }
  const longer = Math.max(height ?? 0, width ?? 0);
  if (options.resize && options.resize < longer) {
    throw new InputError(`image.resize is ${options.resize}, less than the crop of ${longer} pixels. Raise it.`);
  }
  return { ...options, height, width, color, layout };
}

function layoutOf([first, , last]: Dimension[]): "NCHW" | "NHWC" {
  const holdsChannels = (size: Dimension): boolean => isChannelCount(size) || /channel|^c$/i.test(String(size));
  return holdsChannels(last) && !holdsChannels(first) ? "NHWC" : "NCHW";
}

const DECODED_AHEAD = 4;
const KERNELS = { nearest: "nearest", bilinear: "linear", bicubic: "cubic", lanczos: "lanczos3" } as const;
const DEPTHS = {
  uint8: { space: "srgb", raw: "uchar", array: Uint8Array },
  uint16: { space: "rgb16", raw: "ushort", array: Uint16Array },
  float32: { space: undefined, raw: "float", array: Float32Array },
} as const;
const FITS = { crop: "cover", stretch: "fill", pad: "contain" } as const;

/** Yields a part for each image: its pixels, any label, and its path in the folder as the extra `file`. */
export async function* readImages(folder: string, files: ImageFile[], context: SourceContext): AsyncGenerator<Part> {
  const { inputs } = context;
  if (inputs.length > 1) {
    const found = `the model has ${inputs.length} inputs: ${inputs.map(({ name }) => `"${name}"`).join(", ")}`;
    throw new InputError(`${folder}: images feed one input, but ${found}. Give .npz files or a module.`);
  }
  const target = imageTarget(inputs[0], context.image);
  context.usedImageOptions = true;
  const sharp = await loadSharp(folder);
  let deep: Promise<DeepPixels> | undefined;
  const deepPixels = (): Promise<DeepPixels> => (deep ??= deepPixelsFor(sharp, folder, files, context));
  const partOf = async ({ path, bytes, label }: ImageFile): Promise<Part> => {
    const arrays = new Map([["file", textArray([1], [relative(folder, path).replaceAll(sep, "/")])]]);
    if (label !== undefined) arrays.set("labels", untypedArray([1], Float64Array.of(label)));
    return {
      origin: path,
      arrays: arrays.set(inputs[0].name, await decode(sharp, { path, bytes }, target, deepPixels, context)),
    };
  };
  const pending: Promise<Part>[] = [];
  for (const file of files) {
    const part = partOf(file);
    // A failure is thrown when its part is yielded, and must not count as an unhandled rejection before then.
    part.catch(() => {});
    if (pending.push(part) > DECODED_AHEAD) yield pending.shift() as Promise<Part>;
  }
  yield* pending;
}

async function loadSharp(folder: string): Promise<OpenImage> {
  try {
    const { default: sharp } = await import("sharp");
    // sharp caches by file name, which would hide a change to an image.
    sharp.cache(false);
    return sharp;
  } catch (error) {
    const [cause] = messageOf(error).split("\n");
    throw new InputError(`${folder}: images need the package sharp: ${cause}. Install it again, or give a .npy file.`);
  }
}

async function decode(
  sharp: OpenImage,
  { path, bytes }: ImageFile,
  target: ImageTarget,
  deepPixels: () => Promise<DeepPixels>,
  context: SourceContext,
): Promise<SourceArray> {
  const start = bytes ? String.fromCharCode(...bytes.subarray(0, 32)) : checkedStart(path);
  try {
    const { image, depth: stored } = await openImage(sharp, bytes ?? path, start, context);
    const reading = stored === "uint16" ? await deepPixels() : "stored";
    const depth = reading === "bytes" ? "uint8" : stored;
    const { space, raw, array } = DEPTHS[depth];
    if (space) image.toColourspace(space);
    if (target.color === "RGBA") image.ensureAlpha();
    else image.flatten({ background: greyOf(target.background ?? 255) });
    const { data, info } = await (await resized(image, target))
      .raw({ depth: raw })
      .toBuffer({ resolveWithObject: true });
    const [channels, sides] = [CHANNELS[target.color], [info.height, info.width]];
    const dims = [1, ...{ NCHW: [channels, ...sides], NHWC: [...sides, channels], NHW: sides }[target.layout]];
    const pixels = new array(data.buffer as ArrayBuffer, data.byteOffset, data.length / array.BYTES_PER_ELEMENT);
    const values = arranged(pixels, info.channels, depth, target);
    if (reading !== "fractions") return numberArray(depth, dims, values);
    return numberArray(
      "float32",
      dims,
      Float32Array.from(values, (value) => value / 257),
    );
  } catch (error) {
    const [cause] = messageOf(error).split("\n");
    throw new InputError(`${path} isn't a readable image (${cause}). Replace or remove it.`, { cause: error });
  }
}

function greyOf(level: number): { r: number; g: number; b: number } {
  return { r: level, g: level, b: level };
}

async function resized(image: Sharp, target: ImageTarget): Promise<Sharp> {
  const { height, width, resize, fit = "crop", interpolation = "bilinear", background = 0 } = target;
  const filter = { kernel: KERNELS[interpolation], fastShrinkOnLoad: false };
  if (!resize) {
    if (!height && !width) return image;
    const framing = height && width ? { fit: FITS[fit], background: greyOf(background) } : {};
    return image.resize({ ...filter, height, width, ...framing });
  }
  const own = (await image.metadata()).autoOrient;
  const scaled = (side: number): number => Math.floor((side * resize) / Math.min(own.height, own.width));
  const whole = { height: scaled(own.height), width: scaled(own.width) };
  const crop = { height: height ?? whole.height, width: width ?? whole.width };
  const corner = { top: (whole.height - crop.height) >> 1, left: (whole.width - crop.width) >> 1 };
  return image.resize({ ...filter, ...whole, fit: "fill" }).extract({ ...corner, ...crop });
}

type Pixels = Uint8Array | Uint16Array | Float32Array;

/** Converts `pixels`, which is [height × width, stride] with red or grey first, to the target's colours and layout. */
function arranged(pixels: Pixels, stride: number, depth: Depth, { color, layout }: ImageTarget): Pixels {
  const [count, channels] = [pixels.length / stride, CHANNELS[color]];
  const result = new DEPTHS[depth].array(count * channels);
  const isGrey = stride < 3;
  if (color === "grey" && !isGrey) {
    const rounding = depth === "float32" ? 0 : 0.5;
    // Use ITU-R BT.601 luma, as Pillow and OpenCV do. sharp's own greyscale has another formula.
    for (let at = 0, from = 0; at < count; at++, from += stride) {
      result[at] = 0.299 * pixels[from] + 0.587 * pixels[from + 1] + 0.114 * pixels[from + 2] + rounding;
    }
    return result;
  }
  const [channelStep, pixelStep] = layout === "NHWC" ? [1, channels] : [count, 1];
  for (let channel = 0; channel < channels; channel++) {
    const from = channel === 3 ? stride - 1 : isGrey ? 0 : color === "BGR" ? 2 - channel : channel;
    const to = channel * channelStep;
    for (let at = 0; at < count; at++) result[to + at * pixelStep] = pixels[from + at * stride];
  }
  return result;
}
