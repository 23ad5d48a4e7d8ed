// Opens an image file for sharp, so that its pixels are those that Pillow gives a training pipeline.

import { readFile } from "node:fs/promises";
import type { Sharp } from "sharp";
import type { SourceContext } from "../reading/source.js";

export type OpenImage = typeof import("sharp").default;

/** How a file stores its pixels. Signed and 32-bit integers, which only TIFF has, are read as floats. */
export type Depth = "uint8" | "uint16" | "float32";

export interface ImageFile {
  path: string;
  /** The content of an image that is stored inside another file. Its path then only names it. */
  bytes?: Uint8Array;
  label?: number;
}

export interface OpenedImage {
  image: Sharp;
  depth: Depth;
}

const BMP_MAGIC = "BM";

/** `start` holds the file's first bytes, which tell its format whatever its name is. */
export async function openImage(
  sharp: OpenImage,
  file: string | Uint8Array,
  start: string,
  context: Pick<SourceContext, "isLiteral" | "inferred">,
): Promise<OpenedImage> {
  if (start.startsWith(BMP_MAGIC)) {
    return { image: await openBmp(sharp, file), depth: "uint8" };
  }
  // Training pipelines (Pillow, OpenCV) ignore colour profiles, and read files with harmless flaws.
  const image = sharp(file, { autoOrient: true, ignoreIcc: true, failOn: "error" });
  const { space, depth } = await image.metadata();
  // A stored study may have been made with sharp's own conversion to 8-bit RGB, and must still resume.
  if (context.isLiteral) return { image, depth: "uint8" };
  if (space === "cmyk" || depth !== "uchar") context.inferred = true;
  if (space === "cmyk") return { image: await withoutInks(sharp, image), depth: "uint8" };
  if (depth === "uchar") return { image, depth: "uint8" };
  if (depth === "ushort") return { image, depth: "uint16" };
  // Any change of colour space would clip these values.
  return { image: image.pipelineColourspace(space).toColourspace(space), depth: "float32" };
}

/** sharp reads no BMP files. */
async function openBmp(sharp: OpenImage, file: string | Uint8Array): Promise<Sharp> {
  const { decode } = await import("bmp-ts");
  const { data, width, height, bitPP } = decode(typeof file === "string" ? await readFile(file) : Buffer.from(file), {
    toRGBA: true,
  });
  // Most BMP files have no alpha channel, and leave zeros in its place.
  const hasAlpha = bitPP === 32 && data.some((value, at) => at % 4 === 3 && value > 0);
  if (!hasAlpha) for (let at = 3; at < data.length; at += 4) data[at] = 255;
  return sharp(data, { raw: { width, height, channels: 4 } });
}

/** Converts CMYK to RGB as Pillow does: R = (1 − C)(1 − K). sharp would apply a printing press's colour profile. */
async function withoutInks(sharp: OpenImage, image: Sharp): Promise<Sharp> {
  const inks = image.pipelineColourspace("cmyk").toColourspace("cmyk").raw();
  const { data, info } = await inks.toBuffer({ resolveWithObject: true });
  const { width, height, channels } = info;
  const rgb = new Uint8Array(width * height * 3);
  for (let from = 0, to = 0; to < rgb.length; from += channels) {
    const white = 255 - data[from + 3];
    for (let ink = 0; ink < 3; ink++) rgb[to++] = white - Math.round((data[from + ink] * white) / 255);
  }
  return sharp(rgb, { raw: { width, height, channels: 3 } });
}
