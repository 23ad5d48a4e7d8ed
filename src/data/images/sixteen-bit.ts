// Decides whether the pixels of 16-bit images run to 65,535 or to 255. Training pipelines do both, and the
// preprocessing tells which the model expects. Without any, they are as in Pillow: grey to 65,535, and colour to 255.

import { isFloatType } from "../core/array.js";
import type { Preprocess } from "../core/dataset.js";
import type { SourceContext } from "../reading/source.js";
import type { ImageFile, OpenImage } from "./pixels.js";

/** `stored`: 0 to 65,535. `fractions`: 0 to 255, with nothing rounded away. `bytes`: the upper 8 bits. */
export type DeepPixels = "stored" | "fractions" | "bytes";

/** Whether `preprocess` is of a kind written for 8-bit pixels, such as a scale of 1/255, or a mean of 127.5. */
function expectsBytes({ scale = 1, mean = 0, std = 1 }: Preprocess = {}): boolean {
  if (scale !== 1) return scale >= 1 / 256.5 && scale < 1;
  const largest = Math.max(...[mean, std].flat());
  return largest > 1 && largest <= 256;
}

/** Reads the files' headers to tell what they hold, as far as it matters here. */
async function kindOf(sharp: OpenImage, files: ImageFile[]): Promise<"mixed" | "colour" | "grey"> {
  let isGrey = true;
  for (const { path, bytes } of files) {
    // What sharp can't open is a BMP file, or is refused when its turn comes.
    const header = await sharp(bytes ?? path)
      .metadata()
      .catch(() => undefined);
    if (!header || header.depth === "uchar") return "mixed";
    isGrey &&= header.channels === 1;
  }
  return isGrey ? "grey" : "colour";
}

/** Decides for all of a folder's `files`, once one of them is found to have 16 bits, and tells the user. */
export async function deepPixelsFor(
  sharp: OpenImage,
  folder: string,
  files: ImageFile[],
  { inputs: [{ type = "float32" }], preprocess, notes, warnings }: SourceContext,
): Promise<DeepPixels> {
  if (type === "uint8" || type === "int8") {
    notes.add(`The 16-bit images in ${folder} are cut to 8 bits, as the model's input is ${type}.`);
    return "bytes";
  }
  const shrunk = isFloatType(type) ? "fractions" : "bytes";
  const brought = `The 16-bit images in ${folder} are brought to pixels of 0 to 255`;
  if (isFloatType(type) && expectsBytes(preprocess)) {
    notes.add(`${brought}, without rounding, as preprocess is for that range.`);
    return shrunk;
  }
  const kind = await kindOf(sharp, files);
  if (kind === "mixed") {
    warnings.add(`${brought}, as other images there have 8 bits.`);
    return shrunk;
  }
  const { scale = 1, mean = 0, std = 1 } = preprocess ?? {};
  if (kind === "colour" && isFloatType(type) && scale === 1 && mean === 0 && std === 1) {
    notes.add(`${brought}, without rounding. A scale of 1/65535 gives 0 to 1.`);
    return shrunk;
  }
  notes.add(`The 16-bit images in ${folder} have pixels of 0 to 65535. A scale of 1/65535 gives 0 to 1.`);
  return "stored";
}
