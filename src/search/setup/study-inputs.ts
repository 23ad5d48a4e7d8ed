import { join } from "node:path";
import type { Architecture, AutoSpace } from "../../config/auto-space.js";
import { architectureOf, autoSpace } from "../../config/auto-space.js";
import type { Config } from "../../config/config.js";
import { classesOf } from "../../data/class-list.js";
import type { ModelClasses } from "../../data/core/class-names.js";
import type { StoredFile } from "../../data/core/dataset.js";
import { chooseBatchSize, openData } from "../../data/open.js";
import { type DataSource, type PackedData, type PackOptions, packData } from "../../data/pack.js";
import { rawPixelsWarning } from "../../data/packing/raw-pixels.js";
import type { Purpose } from "../../data/reading/array-names.js";
import type { SharedTables } from "../../data/reading/source.js";
import type { Reporter } from "../../execution/events.js";
import { copyModel, refuseQuantized } from "../../onnx/load.js";
import type { Task } from "../../onnx/task.js";
import { taskOf } from "../../onnx/task.js";
import { checkRuntime } from "../../runtime/session.js";
import type { StudyInputs } from "../../trial/job.js";
import { Cancelled, InputError } from "../../util/errors.js";

export interface InputSettings
  extends Pick<
    Config,
    "model_input" | "preprocess" | "image" | "columns" | "classes" | "batch_size" | "seed" | "runtime"
  > {
  calib_data?: DataSource;
  eval_data?: DataSource;
  /** Whether `image` may be given with data that is not images. */
  imageIsOptional?: boolean;
  /** The batch size of the study that is being resumed, which an earlier version may have chosen by other rules. */
  storedBatchSize?: number;
  /** The hashes of the data that a stored study or a recipe was made with. */
  storedHashes?: string[];
  /** Whether nothing will be scored, so that a test split need not be read. */
  calibratesOnly?: boolean;
  place(key: string): string;
}

export interface LoadedInputs extends ModelClasses {
  studyInputs: StudyInputs;
  /** The model's hash and its size both include external data. */
  modelHash: string;
  modelBytes: number;
  /** The paths of the model's external data. */
  dataFiles: string[];
  architecture: Architecture;
  auto: AutoSpace;
  task: Task;
  calibration?: PackedData;
  evaluation?: PackedData;
}

const storedFile = (packed: PackedData | undefined): StoredFile | undefined =>
  packed && { path: packed.path, hash: packed.hash };

/** A stored study or recipe may have been made without the labels that are found under other names, and stays so. */
async function packAsStored(source: DataSource, options: PackOptions, stored: string[] = []): Promise<PackedData> {
  const packed = await packData(source, options);
  if (!packed.inferred || !stored.length || stored.includes(packed.hash)) return packed;
  try {
    const literal = await packData(source, { ...options, isLiteral: true });
    return stored.includes(literal.hash) ? literal : packed;
  } catch (error) {
    if (error instanceof InputError) return packed;
    throw error;
  }
}

/** Checks the model and the data, and copies them to `folder`, where nothing can change them under a running study. */
export async function loadStudyInputs(
  settings: InputSettings,
  folder: string,
  reporter: Reporter,
  signal?: AbortSignal,
): Promise<LoadedInputs> {
  const { model_input, image, columns, preprocess, seed, runtime, place } = settings;
  await checkRuntime(runtime, place("runtime"));
  const path = join(folder, "float.onnx");
  const { model, hash: modelHash, sizeBytes, dataFiles, copyHash } = await copyModel(model_input, path);
  refuseQuantized(model, model_input);

  const { inputs } = model.graph;
  const classes = classesOf({ path: model_input, graph: model.graph }, settings.classes, place("classes"));
  const check = (): void => {
    if (signal?.aborted) throw new Cancelled("stopped while reading the data");
  };
  const hasOwnEvaluation = settings.eval_data !== undefined && settings.eval_data !== settings.calib_data;
  const tables: SharedTables = {};
  const pack = async (key: "calib_data" | "eval_data", purpose: Purpose): Promise<PackedData | undefined> => {
    const source = settings[key];
    if (source === undefined) return undefined;
    const options = {
      ...classes,
      inputs,
      directory: folder,
      image,
      columns,
      tables,
      isScored: purpose === "evaluation" || (!settings.calibratesOnly && !hasOwnEvaluation),
      preprocess,
      seed,
      role: place(key),
      purpose,
      check,
    };
    const packed = await packAsStored(source, options, settings.storedHashes);
    for (const note of packed.notes) reporter.note(note);
    for (const warning of packed.warnings) reporter.warn(warning);
    return packed;
  };
  const calibration = await pack("calib_data", "calibration");
  const hasTestSplit = calibration?.choseSplit && !settings.calibratesOnly;
  const evaluation =
    hasOwnEvaluation || hasTestSplit
      ? await pack(hasOwnEvaluation ? "eval_data" : "calib_data", "evaluation")
      : calibration;
  const packs = [calibration ?? [], evaluation ?? []].flat();
  if (image && !settings.imageIsOptional && !packs.some((packed) => packed.usedImageOptions)) {
    throw new InputError(`${place("image")}: it is for folders of images, and the data is none. Remove it.`);
  }
  if (columns && !settings.calibratesOnly && !packs.some((packed) => packed.usedColumnOptions)) {
    throw new InputError(`${place("columns")}: it is for CSV and Parquet files, and the data is neither. Remove it.`);
  }
  const unscaled = packs.some(({ hasRawPixels }) => hasRawPixels) && rawPixelsWarning(preprocess);
  if (unscaled) reporter.warn(unscaled);

  const fixed = packs[0]?.fixedBatch;
  const given = settings.batch_size ?? settings.storedBatchSize;
  const batchSize = fixed ?? given ?? (packs.length ? chooseBatchSize(model.graph, packs[0]) : 1);
  if (fixed && settings.batch_size && settings.batch_size !== fixed) {
    reporter.warn(`${place("batch_size")}: the model's batch is fixed at ${fixed}, which is used instead.`);
  }
  // Opening the data checks that `preprocess` fits the model's inputs.
  try {
    for (const packed of packs) openData(packed.path, { inputs, preprocess, batchSize }).close();
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    throw new InputError(error.message.replace(/^preprocess(?=:)/, () => place("preprocess")));
  }
  const files = { calibration: storedFile(calibration), evaluation: storedFile(evaluation) };
  const modelFile = { path, hash: copyHash };
  const studyInputs = { model: modelFile, inputs, ...files, preprocess, batchSize, seed, runtime };
  return {
    ...classes,
    studyInputs,
    modelHash,
    modelBytes: sizeBytes,
    dataFiles,
    architecture: architectureOf(model.graph),
    auto: autoSpace(model.graph),
    task: taskOf(model.graph),
    calibration,
    evaluation,
  };
}
