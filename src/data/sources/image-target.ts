import { InputError } from "../../common/errors.js";
import type { Dimension, ValueInfo } from "../../onnx/graph.js";
import { showShape } from "../array.js";
import { isChannelCount, looksUnbatched } from "../axes.js";
import type { ImageOptions } from "../image-options.js";

/** What every image must become. A side that is absent follows the image. */
export interface ImageTarget extends Omit<ImageOptions, "size" | "color" | "layout"> {
  height?: number;
  width?: number;
  color: "RGB" | "BGR" | "RGBA" | "grey";
  /** NHW is grey, with no channel axis. */
  layout: "NCHW" | "NHWC" | "NHW";
}

export const CHANNELS = { grey: 1, RGB: 3, BGR: 3, RGBA: 4 };

/** Settles the options that were left out from the model's input, and refuses those that contradict it. */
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
