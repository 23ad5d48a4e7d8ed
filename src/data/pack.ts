// Converts data of any format into a pack: one checked file, named by its hash, that every trial reads.

import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import type { ValueInfo } from "../onnx/graph.js";
import { elementCount } from "../onnx/tensor.js";
import { InputError } from "../util/errors.js";
import { feedType } from "./core/array.js";
import type { ModelClasses } from "./core/class-names.js";
import { bindPart } from "./packing/bind.js";
import { fixedRows, type Layout, type PackIndex } from "./packing/pack-format.js";
import { PackWriter } from "./packing/pack-writer.js";
import { PixelWatcher } from "./packing/raw-pixels.js";
import type { Purpose } from "./reading/array-names.js";
import type { ColumnOptions, DataSource, ImageOptions, SharedTables, SourceContext } from "./reading/source.js";
import { partsOf } from "./sources/sources.js";

export type { DataSource } from "./reading/source.js";

export interface PackOptions extends ModelClasses, Pick<SourceContext, "preprocess"> {
  inputs: ValueInfo[];
  /** The folder for the pack. It is created if need be. */
  directory: string;
  image?: ImageOptions;
  columns?: ColumnOptions;
  /** Give the same object for all the data of a study. Packing adds to it. */
  tables?: SharedTables;
  /** Whether models are scored on this data. The default is true. */
  isScored?: boolean;
  /** The seed for "random" data. */
  seed?: number;
  /** The key that named the data, such as "calib_data". Every message starts with it. */
  role: string;
  /** Decides which split is read, if the data holds several. The default is calibration. */
  purpose?: Purpose;
  /** Whether to take labels only from numbers named `labels` or sorted class folders, and to read all splits. */
  isLiteral?: boolean;
  /** Called regularly. It cancels the packing by throwing. */
  check?: () => void;
}

export interface PackedData extends Pick<SourceContext, "labelDoubt"> {
  path: string;
  /** The SHA-256 of the file, which is named `<hash>.pack`. */
  hash: string;
  samples: number;
  hasLabels: boolean;
  notes: string[];
  warnings: string[];
  /** The size of the largest sample as the model gets it, counting 4 bytes a value. */
  bytesPerSample: number;
  /** Set when the model accepts only one batch size with this data. */
  fixedBatch?: number;
  /** Whether the data was images, so that `image` applied. */
  usedImageOptions: boolean;
  /** Whether the data was a table, so that `columns` applied. */
  usedColumnOptions: boolean;
  /** Whether a float input gets pixels from 0 to 255, before any preprocessing. */
  hasRawPixels: boolean;
  /** Whether the data held several splits, of which the one for `purpose` was read. */
  choseSplit: boolean;
  /** Whether `isLiteral` may give another pack. */
  inferred: boolean;
}

/** Checks data against the model's inputs and converts it, streaming, to one file that `openData` reads by offset. */
export async function packData(source: DataSource, options: PackOptions): Promise<PackedData> {
  if (!options.inputs.length) throw new InputError("The model has no inputs, so there is no data to feed it.");
  options.inputs.forEach(feedType);
  mkdirSync(options.directory, { recursive: true });
  const scratch = mkdtempSync(join(options.directory, "packing-"));
  try {
    return await writePack(source, options, scratch);
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${options.role}: ${error.message}`, { cause: error }) : error;
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

async function writePack(source: DataSource, options: PackOptions, scratch: string): Promise<PackedData> {
  const { inputs, role, classes, classCount, image = {}, seed = 0 } = options;
  const pause = createYielder(options.check);
  const [notes, warnings] = [new Set<string>(), new Set<string>()];
  const context: SourceContext = {
    inputs,
    classes,
    classCount,
    image,
    seed,
    role,
    notes,
    warnings,
    usedImageOptions: false,
    columns: options.columns ?? {},
    tables: options.tables ?? {},
    isScored: options.isScored ?? true,
    usedColumnOptions: false,
    scratch,
    purpose: options.purpose ?? "calibration",
    isLiteral: options.isLiteral,
    preprocess: options.preprocess,
  };
  const pixels = new PixelWatcher(inputs);
  const writer = new PackWriter(scratch, pause);
  try {
    const origins: { labelled?: string; unlabelled?: string } = {};
    for await (const part of partsOf(source, context)) {
      const bound = await bindPart(part, { inputs, scratch, notes, warnings });
      origins[bound.columns.some((column) => column.role === "labels") ? "labelled" : "unlabelled"] ??= part.origin;
      if (origins.labelled && origins.unlabelled) {
        throw new InputError(`${origins.labelled} has labels, but ${origins.unlabelled} has none. Label all or none.`);
      }
      await writer.add(pixels.watching(bound));
    }
    if (!writer.index.runs.length) {
      if (typeof source === "string") throw new InputError(`${source} is empty: it gave no samples.`);
      throw new InputError(
        "the iterable gave no samples. A generator runs only once: pass the function that makes it.",
      );
    }
    const tagged = (messages: Set<string>): string[] => [...messages].map((message) => `${role}: ${message}`);
    return {
      ...(await writer.finish(options.directory)),
      ...summarize(writer.index, inputs),
      hasLabels: origins.labelled !== undefined,
      notes: tagged(notes),
      warnings: tagged(warnings),
      usedImageOptions: context.usedImageOptions,
      usedColumnOptions: context.usedColumnOptions,
      hasRawPixels: context.usedImageOptions ? inputs.some(({ type }) => type?.includes("float")) : pixels.foundPixels,
      choseSplit: context.choseSplit ?? false,
      inferred: context.inferred ?? false,
      labelDoubt: context.labelDoubt,
    };
  } finally {
    writer.close();
  }
}

function summarize(
  { layouts, runs }: PackIndex,
  inputs: ValueInfo[],
): Pick<PackedData, "samples" | "bytesPerSample" | "fixedBatch"> {
  const valuesIn = (layout: Layout): number =>
    layout.reduce((sum, { role, shared, dims }) => sum + (role === "input" && !shared ? elementCount(dims) : 0), 0);
  return {
    samples: runs.reduce((sum, [, samples]) => sum + samples, 0),
    bytesPerSample: 4 * layouts.reduce((most, layout) => Math.max(most, valuesIn(layout)), 0),
    fixedBatch: fixedRows(layouts[0], inputs),
  };
}

/** Returns a function that yields to the event loop now and then, since synchronous reads block signal handlers. */
function createYielder(check?: () => void): () => Promise<void> {
  let last = performance.now();
  return async () => {
    if (performance.now() - last > 20) {
      await setImmediate();
      last = performance.now();
    }
    check?.();
  };
}
