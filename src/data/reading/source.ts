// What users can give as data, and the context that the reader of each format receives.

import * as z from "zod";
import type { ValueInfo } from "../../onnx/graph.js";
import type { TensorData } from "../../onnx/tensor.js";
import { anyCaseEnum, knownKeys } from "../../util/validation.js";
import type { ModelClasses } from "../core/class-names.js";
import type { Preprocess } from "../core/dataset.js";
import type { Purpose } from "./array-names.js";

const side = z.number().int().min(1).max(16384);

/** The study file's `image` key: how a folder of images becomes the model's input. */
export const imageOptionsSchema = knownKeys({
  size: z
    .union([side, z.tuple([side, side])])
    .describe("The size fed to the model: one number, or [height, width]. Default: the model's, or each image's own.")
    .optional(),
  resize: side
    .describe("Scale the shorter side to this many pixels, then crop the centre to `size` (ImageNet: 256, for 224).")
    .optional(),
  fit: anyCaseEnum(["crop", "stretch", "pad"])
    .describe("How an image of another aspect ratio gets to `size`: crop its centre (default), stretch it, or pad it.")
    .optional(),
  interpolation: anyCaseEnum(["nearest", "bilinear", "bicubic", "lanczos"])
    .describe("The resampling filter. Default: bilinear.")
    .optional(),
  color: anyCaseEnum(["RGB", "BGR", "RGBA", "grey", "gray"])
    .describe("The channels and their order. Default: grey, RGB or RGBA, by the model's number of channels.")
    .optional(),
  layout: anyCaseEnum(["NCHW", "NHWC"]).describe("Channels first or last. Default: from the model's input.").optional(),
  background: z
    .number()
    .int()
    .min(0)
    .max(255)
    .describe("The grey level of padding and behind transparent pixels. Default: 0 for padding, 255 behind pixels.")
    .optional(),
});

export type ImageOptions = z.infer<typeof imageOptionsSchema>;

const NO_COLUMN = "expected a column's name, or its position from 1";
const column = z.union([z.string().min(1, NO_COLUMN), z.int().min(1, NO_COLUMN)], NO_COLUMN);
const NO_COLUMNS = "expected a list of columns, by name or by position from 1";

/** The study file's `columns` key: which columns of a CSV or Parquet file are used. */
export const columnOptionsSchema = knownKeys({
  features: z
    .array(column, NO_COLUMNS)
    .min(1, NO_COLUMNS)
    .describe("The columns that feed the model, in its order. Default: those that hold numbers.")
    .optional(),
  label: column.describe("The column of labels, or none. Default: by its name, such as label, target or y.").optional(),
});

export type ColumnOptions = z.infer<typeof columnOptionsSchema>;

/** What the tables of one study share, so that their columns and labels mean the same. */
export interface SharedTables {
  /** The columns of the first table that had a header. */
  first?: { path: string; features: string[]; label?: string };
  /** The labels that were words, sorted. */
  words?: string[];
}

type Nested = number | bigint | boolean | string | TensorData | Uint8ClampedArray | readonly Nested[];

/** A tensor, such as an `ort.Tensor`, or nested arrays. */
type DataValue =
  | Nested
  | { readonly data: Nested; readonly dims: readonly number[]; readonly type?: string }
  | { readonly data: Nested; readonly shape: readonly number[]; readonly type?: string };

/** A value for each input name, with optional `labels` and extras; or just the value, for a model with one input. */
type DataBatch = DataValue | { readonly [name: string]: DataValue | undefined };

type Batches = Iterable<DataBatch> | AsyncIterable<DataBatch>;

/** A path, the word "random", batches, or a function that returns batches. */
export type DataSource =
  string | Batches | ((request: Pick<SourceContext, "inputs" | "role">) => Batches | Promise<Batches>);

export interface SourceContext extends ModelClasses {
  inputs: ValueInfo[];
  image: ImageOptions;
  seed: number;
  role: string;
  notes: Set<string>;
  warnings: Set<string>;
  usedImageOptions: boolean;
  columns: ColumnOptions;
  tables: SharedTables;
  /** Whether models are scored on this data, so that its labels matter. */
  isScored: boolean;
  usedColumnOptions: boolean;
  /** A folder for temporary files. */
  scratch: string;
  purpose: Purpose;
  /** Set by a reader that found several splits, and read the one for `purpose`. */
  choseSplit?: boolean;
  /** See `PackOptions`. */
  isLiteral?: boolean;
  /** Set by a reader that `isLiteral` would have made read otherwise. */
  inferred?: boolean;
  /** It tells which range of pixels the model expects from 16-bit images. */
  preprocess?: Preprocess;
  /** Set by a reader that had to guess the classes' numbers, to say why. */
  labelDoubt?: string;
}
