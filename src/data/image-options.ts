import { z } from "zod";

const side = z.number().int().min(1).max(16384);

/** One of `names`, in any letter case. */
function oneOf<const Names extends [string, ...string[]]>(...names: Names) {
  const respell = (value: unknown): unknown =>
    names.find((name) => name.toLowerCase() === String(value).toLowerCase()) ?? value;
  return z.preprocess(respell, z.enum(names));
}

/** The study file's `image` key: how a folder of images becomes the model's input. */
export const imageOptionsSchema = z.strictObject({
  size: z
    .union([side, z.tuple([side, side])])
    .describe("The size fed to the model: one number, or [height, width]. Default: the model's, or each image's own.")
    .optional(),
  resize: side
    .describe("Scale the shorter side to this many pixels, then crop the centre to `size` (ImageNet: 256, for 224).")
    .optional(),
  fit: oneOf("crop", "stretch", "pad")
    .describe("How an image of another aspect ratio gets to `size`: crop its centre (default), stretch it, or pad it.")
    .optional(),
  interpolation: oneOf("nearest", "bilinear", "bicubic", "lanczos")
    .describe("The resampling filter. Default: bilinear.")
    .optional(),
  color: oneOf("RGB", "BGR", "RGBA", "grey", "gray")
    .describe("The channels and their order. Default: grey, RGB or RGBA, by the model's number of channels.")
    .optional(),
  layout: oneOf("NCHW", "NHWC").describe("Channels first or last. Default: from the model's input.").optional(),
  background: z
    .number()
    .int()
    .min(0)
    .max(255)
    .describe("The grey level of padding and behind transparent pixels. Default: 0 for padding, 255 behind pixels.")
    .optional(),
});

export type ImageOptions = z.infer<typeof imageOptionsSchema>;
