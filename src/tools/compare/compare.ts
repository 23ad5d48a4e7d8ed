import { rmSync, statSync } from "node:fs";
import { setImmediate } from "node:timers/promises";
import type { Recipe } from "../../config/recipe.js";
import { classesOf } from "../../data/class-list.js";
import { chooseBatchSize, openData } from "../../data/open.js";
import { type DataSource, packData } from "../../data/pack.js";
import { rawPixelsWarning } from "../../data/packing/raw-pixels.js";
import type { Tolerance } from "../../evaluation/difference.js";
import { timeAgainst } from "../../evaluation/latency.js";
import { Reporter, type RunOptions } from "../../execution/events.js";
import { loadModel } from "../../onnx/load.js";
import { checkRuntime, type Session, type Tensors } from "../../runtime/session.js";
import { Cancelled, InputError } from "../../util/errors.js";
import { makeTempFolder } from "../../util/files.js";
import { compareLayers, type LayersResult } from "./compare-layers.js";
import { compareOutputs, type OutputsResult } from "./compare-outputs.js";
import { type Checkpoint, type ComparedModel, sharedInputs, withSessions } from "./compared-model.js";

export interface CompareRequest
  extends Pick<Recipe, "preprocess" | "image" | "columns" | "classes" | "batch_size" | "seed" | "runtime"> {
  models: [string, string];
  data: DataSource;
  /** How far the second model's outputs may be from the first's. The default is an SQNR of 20 dB. */
  tolerance?: Tolerance;
  /** Whether to compare layer by layer too. */
  layers: boolean;
}

interface ModelCosts {
  path: string;
  size_bytes: number;
  /** The time to run one batch on one thread. */
  latency_ms: number;
}

export interface Comparison extends OutputsResult {
  /** Whether every output is within the tolerance. */
  passed: boolean;
  tolerance: Tolerance;
  samples: number;
  batch_size: number;
  a: ModelCosts;
  b: ModelCosts;
  layers: LayersResult | null;
  warnings: string[];
}

/** 20 dB is an error of a tenth of the signal. A sound 8-bit model usually does far better, a broken one far worse. */
const DEFAULT_TOLERANCE: Tolerance = { min_sqnr: 20 };
const TIMING_BUDGET_MS = 300;

interface OpenedModels {
  sides: ComparedModel[];
  sizes: number[];
  batchSize: number;
}

/** `check` throws if the user has asked to stop. */
type Hooks = { reporter: Reporter; check(): void };

async function openModels(request: CompareRequest, folder: string, { reporter, check }: Hooks): Promise<OpenedModels> {
  const { image, columns, seed, runtime = "cpu" } = request;
  await checkRuntime(runtime, "--runtime");
  const loaded = request.models.map((path) => ({ path, ...loadModel(path) }));
  const pairs = sharedInputs(...loaded);
  const inputs = pairs.map(([shared]) => shared);
  const classes = classesOf({ path: loaded[0].path, graph: loaded[0].model.graph }, request.classes, "--classes");
  const packed = await packData(request.data, {
    ...classes,
    inputs,
    directory: folder,
    image,
    columns,
    preprocess: request.preprocess ?? undefined,
    seed,
    role: "--data",
    purpose: "evaluation",
    check,
  });
  if (columns && !packed.usedColumnOptions) {
    throw new InputError("--feature-columns and --label-column are for CSV and Parquet files. Remove them.");
  }
  for (const note of packed.notes) reporter.note(note);
  for (const warning of packed.warnings) reporter.warn(warning);
  const unscaled = packed.hasRawPixels && rawPixelsWarning(request.preprocess);
  if (unscaled) reporter.warn(unscaled);
  const batchSize =
    packed.fixedBatch ?? request.batch_size ?? chooseBatchSize({ ...loaded[0].model.graph, inputs }, packed);
  if (request.batch_size && request.batch_size !== batchSize) {
    reporter.warn(`The batch is fixed at ${batchSize} by the model, which is used instead of ${request.batch_size}.`);
  }
  const sides = loaded.map(({ path, model }, at) => {
    const own = pairs.map((pair) => ({ ...pair[0], type: pair[at].type }));
    const data = openData(packed.path, { inputs: own, preprocess: request.preprocess ?? undefined, batchSize });
    return { path, model, data, runtime, inputNames: new Map(pairs.map((pair) => [pair[0].name, pair[at].name])) };
  });
  return { sides, sizes: loaded.map(({ sizeBytes }) => sizeBytes), batchSize };
}

async function measure(
  request: Pick<CompareRequest, "tolerance" | "layers">,
  { sides, sizes, batchSize }: OpenedModels,
  sessions: Session[],
  { reporter, check }: Hooks,
): Promise<Comparison> {
  const { tolerance = DEFAULT_TOLERANCE } = request;
  const progress = (step: string, done: number, total: number): void =>
    reporter.emit({ type: "step", number: 0, step, done, total });
  const checkpoint: Checkpoint = async (...where) => {
    progress(...where);
    await setImmediate();
    check();
  };
  const warn = (message: string): void => reporter.warn(message);
  const result = await compareOutputs(sides, sessions, tolerance, checkpoint, warn);

  await checkpoint("timing", 0, 1);
  const [first, second] = sessions.map((session, at): Session => {
    const { feeds } = sides[at].data.batch(0);
    return { ...session, run: () => session.run(feeds) };
  });
  const { floatMs, ratio } = await timeAgainst(first, second, {}, TIMING_BUDGET_MS, { check, progress });

  const runDeployed = async (index: number): Promise<Tensors[]> => [
    await sessions[0].run(sides[0].data.batch(index).feeds),
    await sessions[1].run(sides[1].data.batch(index).feeds),
  ];
  const withoutLayers = (error: unknown): null => {
    if (!(error instanceof InputError)) throw error;
    warn(`The layers could not be compared. ${error.message}`);
    return null;
  };
  const layers = request.layers
    ? await compareLayers(sides, result.outputs, tolerance, checkpoint, runDeployed).catch(withoutLayers)
    : null;
  const [a, b] = sides.map(({ path }, at) => ({ path, size_bytes: sizes[at], latency_ms: floatMs * (at ? ratio : 1) }));
  const passed = result.outputs.every(({ problem }) => problem === null);
  const { samples } = sides[0].data;
  return { passed, tolerance, samples, batch_size: batchSize, a, b, ...result, layers, warnings: reporter.warnings };
}

/** Compares any two models that take the same data. The first is the reference. */
export async function compareModels(request: CompareRequest, { signal, onProgress }: RunOptions): Promise<Comparison> {
  const reporter = new Reporter(onProgress);
  const check = (): void => {
    if (signal?.aborted) throw new Cancelled("stopped while comparing");
  };
  const folder = makeTempFolder();
  let sides: ComparedModel[] = [];
  try {
    const opened = await openModels(request, folder, { reporter, check });
    sides = opened.sides;
    // Run the file itself, because that is what gets deployed. A model with external data is run from memory instead,
    // with its data inlined, which every runtime can load.
    const models = sides.map(({ path, model }, at) => (statSync(path).size === opened.sizes[at] ? path : model));
    return await withSessions(sides, models, (sessions) => measure(request, opened, sessions, { reporter, check }));
  } finally {
    for (const { data } of sides) data.close();
    rmSync(folder, { recursive: true, force: true });
  }
}
