// The `init` command's work: writes a study file whose comments are tailored to the model's inputs.

import { existsSync, statSync } from "node:fs";
import { dirname, isAbsolute, relative, resolve, sep } from "node:path";
import { pathToFileURL } from "node:url";
import { stringify } from "yaml";
import { AUTO, autoSpace } from "../config/auto-space.js";
import { resolveConfig } from "../config/config.js";
import type { ConfigSource } from "../config/config-source.js";
import { presetNames } from "../config/search-space.js";
import { isFloatType, showShape } from "../data/core/array.js";
import { fixedBatchSize } from "../data/core/shapes.js";
import { CHANNELS, type ImageTarget, imageTarget } from "../data/images/read-images.js";
import { defaultMetric } from "../evaluation/metrics/default-metric.js";
import { METRIC_NAMES } from "../evaluation/metrics/metrics.js";
import type { Graph, ValueInfo } from "../onnx/graph.js";
import { loadModel, refuseQuantized } from "../onnx/load.js";
import { taskOf } from "../onnx/task.js";
import { inputsOf } from "../search/setup/own-files.js";
import { explainMachineFault, InputError } from "../util/errors.js";
import { makeFolder, packagePath, writeAtomically } from "../util/files.js";
import type { Json } from "../util/json.js";
import { refuseToReplace } from "../util/user-files.js";

interface InitResult {
  study: string;
  /** The data files that the study file names, but that do not exist yet. */
  missing: string[];
}

/** Quotes text for YAML: a JSON string, with every character that could end a line or a comment escaped. */
const quoted = (text: string): string =>
  JSON.stringify(text).replace(
    /[\p{Cc}\u2028\u2029\ufeff\ufffe\uffff]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** Leaves a path unquoted only if no YAML parser could take it for a number, a boolean or null. */
const scalar = (text: string): string => (/^(\.\.\/|\/)?[a-z_][\w@-]*[./][\w./@-]+$/i.test(text) ? text : quoted(text));

function pathFrom(folder: string, path: string): string {
  const route = relative(folder, path).replaceAll(sep, "/");
  // A file called "random" must not be taken for the keyword that asks for random data.
  if (route === "" || route === "random") return `./${route}`;
  return route.startsWith("../../") ? path : route;
}

/** Returns the JSON Schema's address, relative if possible, so that it survives moving the whole project. */
function schemaAddress(folder: string): string {
  const path = packagePath("study.schema.json");
  const route = relative(folder, path).replaceAll(sep, "/");
  return /^\w[\w./@-]*$/.test(route) && !isAbsolute(route) ? `./${route}` : pathToFileURL(path).href;
}

function imageInput(inputs: ValueInfo[]): ImageTarget | undefined {
  const [input] = inputs;
  if (inputs.length !== 1 || !input.shape || !/float|uint8/.test(input.type ?? "")) return undefined;
  try {
    const target = imageTarget(input, {});
    // An input of shape [N, H, W] is more often a sequence of features than an image.
    return target.layout === "NHW" ? undefined : target;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

function dataLines(inputs: ValueInfo[], image: ImageTarget | undefined): string[] {
  const shapeOf = ({ shape }: ValueInfo): string => (shape ? quoted(showShape(shape)).slice(1, -1) : "of any shape");
  const others = image ? "a .npy, or a folder of images (class subfolders are labels)" : "a folder of them, or CSV";
  return [
    "# The model takes:",
    ...inputs.map((input) => `#   ${quoted(input.name)}: ${input.type ?? "no tensor"} ${shapeOf(input)}`),
    '# Give an .npz with an array under each of these names, samples first, and "labels" if you have them;',
    `# or ${others}. A few hundred samples are enough.`,
  ];
}

function imageLines({ height, width, color, layout }: ImageTarget): string[] {
  return [
    "",
    "# Only for folders of images: how each becomes the input.",
    "# image:",
    height && width ? `#   size: [${height}, ${width}]` : `#   size: [${height ?? 224}, ${width ?? 224}] # your choice`,
    "#   fit: crop # or stretch, pad",
    `#   color: ${color}${color === "RGB" ? " # or BGR" : ""}`,
    `#   layout: ${layout}`,
  ];
}

function preprocessLines(given: object | undefined, inputs: ValueInfo[], image: ImageTarget | undefined): string[] {
  if (!given && !inputs.some(({ type }) => type && isFloatType(type))) return [];
  const show = (value: unknown): string => (Array.isArray(value) ? `[${value.join(", ")}]` : String(value));
  const heading = "# Float inputs become (x * scale - mean) / std. This must match how the model was trained.";
  if (given) {
    const entries = Object.entries(given).map(([key, value]) => `${key}: ${show(value)}`);
    return ["", heading, `preprocess: { ${entries.join(", ")} }`];
  }
  if (!image) return ["", heading, "# preprocess: { scale: 1, mean: 0, std: 1 }"];
  const imageNet = CHANNELS[image.color] === 3 ? ", mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225]" : "";
  const example = imageNet ? "are often normalised like this (ImageNet)" : "are often brought to 0-1";
  return ["", heading, `# Pixels of 0-255 ${example}:`, `# preprocess: { scale: 1/255${imageNet} }`];
}

function searchLines(graph: Graph): string[] {
  const { search_space, first_trials } = autoSpace(graph);
  const flow = (value: Json): string => stringify(value, { collectionStyle: "flow", lineWidth: 0 }).trim();
  return [
    "",
    "# What to try. This is AUTO, the default, written out for this model. mixed_precision chooses a kernel and a",
    "# format for each layer. `quantsearch inspect` lists the layers, for rules of your own.",
    `# It may also be a file, or a preset: ${[AUTO, ...presetNames()].join(", ")}.`,
    "search_space:",
    ...Object.entries(search_space).map(([key, value]) => `  ${key.includes(",") ? quoted(key) : key}: ${flow(value)}`),
    "# These run before the sampler's choices. The first is plain int8.",
    "first_trials:",
    ...first_trials.map((params) => `  - ${flow(params)}`),
    "",
    `# One of ${METRIC_NAMES.join(", ")}.`,
    `search_metric: ${defaultMetric(taskOf(graph), true).name}`,
    "# n_trials: 20 # default: until more are unlikely to help",
    "",
    "# The winner is about as small and as fast as plain int8, unless you set a budget:",
    "# max_size: 20% # or 25MB",
    "# max_latency: 50% # or 4ms",
    "# For the smallest model that is good enough, remove search_space and first_trials, set search_metric to accuracy",
    "# or agreement, and add:",
    "# max_drop: 0.01",
    "# optimize: size # or latency",
    "",
    "output_dir: output",
  ];
}

function checkTarget(path: string, force: boolean): void {
  if (!/\.ya?ml$/i.test(path)) throw new InputError(`${path}: init writes YAML. Give a name that ends in .yaml.`);
  if (!existsSync(path)) return;
  if (statSync(path).isDirectory()) throw new InputError(`${path} is a folder. Give the name of a file to write.`);
  if (!force) throw new InputError(`${path} exists. Choose another name with -o, or overwrite it with --force.`);
}

/** Writes a study file with the model and any other settings that `flags` give. */
export function writeStudyFile(flags: ConfigSource, path: string, force: boolean): InitResult {
  checkTarget(path, force);
  const folder = dirname(resolve(path));
  const defaultData = flags.keys.calib_data ? {} : { calib_data: "calib.npz", eval_data: "eval.npz" };
  const config = resolveConfig([{ ...flags, keys: defaultData, folder }, flags]);
  const { model, dataFiles } = loadModel(config.model_input);
  refuseToReplace(
    [path],
    { ...inputsOf(config), "the float model's external data": dataFiles },
    "Choose another name with -o.",
  );
  refuseQuantized(model, config.model_input);
  const { inputs } = model.graph;
  const [image, fixedBatch] = [imageInput(inputs), fixedBatchSize(inputs)];
  const located = (file: unknown): string => (file === "random" ? file : scalar(pathFrom(folder, String(file))));
  const freeBatch = config.batch_size ? `batch_size: ${config.batch_size}` : "# batch_size: 8 # default: by input size";
  const lines = [
    `# yaml-language-server: $schema=${schemaAddress(folder)}`,
    "# Run this file with `quantsearch run`. Paths are relative to it.",
    `model_input: ${located(config.model_input)}`,
    "",
    ...dataLines(inputs, image),
    `calib_data: ${located(config.calib_data)}`,
    "# Other samples, to score trials on.",
    config.eval_data ? `eval_data: ${located(config.eval_data)}` : "# eval_data: eval.npz",
    ...(config.columns ? [`columns: ${JSON.stringify(config.columns)}`] : []),
    fixedBatch && !config.batch_size ? `# The model's batch is fixed at ${fixedBatch}.` : freeBatch,
    ...preprocessLines(flags.keys.preprocess as object | undefined, inputs, image),
    ...(image ? imageLines(image) : []),
    ...searchLines(model.graph),
  ];
  try {
    makeFolder(folder);
    writeAtomically(path, `${lines.join("\n")}\n`);
  } catch (error) {
    throw explainMachineFault(error, path, "Choose another place.");
  }
  const data = [config.calib_data, config.eval_data ?? []].flat().map(String);
  return { study: resolve(path), missing: [...new Set(data)].filter((file) => file !== "random" && !existsSync(file)) };
}
