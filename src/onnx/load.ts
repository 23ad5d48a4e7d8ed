// Loads an ONNX file with its external data, and explains what is wrong with a file that can't be used.

import { createHash } from "node:crypto";
import { constants, copyFileSync, readFileSync, realpathSync, statSync, writeFileSync } from "node:fs";
import { dirname, extname, isAbsolute, relative, resolve, sep } from "node:path";
import { codeOf, InputError, messageOf } from "../util/errors.js";
import { hashFile } from "../util/hash.js";
import { decodeModel, Unsupported } from "./decode.js";
import type { ExternalDataInfo } from "./encode.js";
import { encodeModel } from "./encode.js";
import { openModel } from "./file-backed.js";
import { allGraphs, isOp, type Model } from "./graph.js";
import { byteLengthOf } from "./lazy-tensor.js";
import { byteCount, tensorFromBytes } from "./tensor.js";

/**
 * The limit includes external data. The runtime gets a model as one protobuf, which can't exceed 2 GiB, and float16
 * weights double in size when they are converted to float32.
 */
export const LARGEST_MODEL_BYTES = 1e9;
const OLDEST_OPSET = 7;
/** The operators that each early opset was the last to change. An older model without them means the same in opset 7. */
const EARLY_CHANGES: [opset: number, ops: string][] = [
  [2, "GlobalLpPool LpPool Pad Split"],
  [4, "Concat"],
  [5, "Reshape"],
  [
    6,
    "Abs Cast Ceil Clip Elu Exp Floor HardSigmoid InstanceNormalization LeakyRelu Log Max Mean Min Neg Reciprocal Relu Selu Sigmoid Sqrt Sum Tanh Tile",
  ],
  [
    7,
    "Add And AveragePool BatchNormalization Div Dropout Equal GRU Gemm Greater LSTM Less Mul Or PRelu Pow RNN Sub Upsample Xor",
  ],
];
/** An ONNX file starts with its IR version, which is field 1. */
const FIRST_BYTE = 0x08;

export interface LoadedModel {
  model: Model;
  /** SHA-256 of the file and its external data. */
  hash: string;
  /** The size of the file and its external data. */
  sizeBytes: number;
  /** The paths of its external data. */
  dataFiles: string[];
}

function isTooOld({ graph, opset }: Model): boolean {
  const changed = EARLY_CHANGES.flatMap(([since, ops]) => (since > opset ? ops.split(" ") : []));
  return allGraphs(graph).some(({ nodes }) => nodes.some((node) => isOp(node, ...changed)));
}

export function loadModel(path: string): LoadedModel {
  const bytes = readModelFile(path);
  const external = new ExternalFiles(path, bytes.length);
  const model = decodeFile(path, bytes, external);
  if (isTooOld(model)) {
    throw new InputError(
      `${path} uses opset ${model.opset}, and the oldest supported is ${OLDEST_OPSET}. ` +
        "Export it again, or raise its opset with onnx.version_converter.",
    );
  }
  refuseDamagedTensors(path, model);
  const hash = createHash("sha256").update(bytes);
  for (const content of external.contents.values()) hash.update(content);
  return { model, hash: hash.digest("hex"), sizeBytes: external.totalBytes, dataFiles: [...external.paths.values()] };
}

/**
 * Checks a model, and copies it to `copy` as one file, whose hash is `copyHash`. A model that is one file already is
 * never held in memory: its weights are read from the copy.
 */
export async function copyModel(path: string, copy: string): Promise<LoadedModel & { copyHash: string }> {
  if (isUsableInPlace(path)) {
    copyFileSync(path, copy, constants.COPYFILE_FICLONE);
    const hash = await hashFile(copy);
    return { model: openModel(copy), hash, sizeBytes: statSync(copy).size, dataFiles: [], copyHash: hash };
  }
  const loaded = loadModel(path);
  if (statSync(path).size === loaded.sizeBytes) copyFileSync(path, copy, constants.COPYFILE_FICLONE);
  else writeFileSync(copy, encodeModel(loaded.model));
  return { ...loaded, copyHash: await hashFile(copy) };
}

/** Whatever is wrong with a model that is not, `loadModel` explains. */
function isUsableInPlace(path: string): boolean {
  try {
    if (statSync(path).size > LARGEST_MODEL_BYTES) return false;
    const model = openModel(path);
    refuseDamagedTensors(path, model);
    return model.opset >= OLDEST_OPSET;
  } catch {
    return false;
  }
}

const QUANTIZED_OP = /[Qq]uantize|^QLinear|^Q(Gemm|Attention|Ordered|MoE)|Integer|^MatMul(NBits|Bnb4|FpQ4)/;

/** Returns the first operator which shows that the model is already quantized, if there is one. */
export function quantizedOperator(model: Model): string | undefined {
  const nodes = allGraphs(model.graph).flatMap((graph) => graph.nodes);
  return nodes.find(({ op }) => QUANTIZED_OP.test(op))?.op;
}

export function refuseQuantized(model: Model, path: string): void {
  const found = quantizedOperator(model);
  if (!found) return;
  throw new InputError(`${path} is already quantized: it has ${found} nodes. Give the float model it was made from.`);
}

function readModelFile(path: string): Buffer {
  try {
    const stats = statSync(path);
    if (stats.isDirectory())
      throw new InputError(`${path} is a folder, not an ONNX model. Give the .onnx file itself.`);
    if (stats.size === 0) throw new InputError(`${path} is empty, not an ONNX model. Copy or export it again.`);
    refuseTooLarge(path, stats.size);
    return readFileSync(path);
  } catch (error) {
    if (error instanceof InputError) throw error;
    if (codeOf(error) === "ENOENT") throw new InputError(`the model ${path} does not exist. Check the path.`);
    throw new InputError(`the model ${path} cannot be read: ${messageOf(error)}`);
  }
}

function refuseTooLarge(path: string, bytes: number): void {
  if (bytes <= LARGEST_MODEL_BYTES) return;
  throw new InputError(
    `${path} takes at least ${Math.ceil(bytes / 1e6)} MB with its weights, and the largest model supported is ` +
      `${LARGEST_MODEL_BYTES / 1e6} MB. Split it into parts, and search each one.`,
  );
}

function decodeFile(path: string, bytes: Buffer, external: ExternalFiles): Model {
  const decodeWith = (read: (dataInfo: ExternalDataInfo) => Uint8Array): Model =>
    decodeModel(bytes, (dataInfo, type, dims) => tensorFromBytes(type, dims, read(dataInfo)));
  try {
    // The first pass only finds the external files, so that too large a model is refused before they are read.
    const firstPass = decodeWith((dataInfo) => external.register(dataInfo));
    const model = external.paths.size > 0 ? decodeWith((dataInfo) => external.read(dataInfo)) : firstPass;
    if (model.opset === 0 && Object.keys(model.domains).length === 0) throw new Error("it names no operator set");
    // A model of ai.onnx.ml operators alone need not import the standard ones.
    return { ...model, opset: model.opset || OLDEST_OPSET };
  } catch (error) {
    if (error instanceof InputError) throw error;
    if (codeOf(error)?.match(/^E[A-Z]+$/)) {
      throw new InputError(`the external data of ${path} cannot be read: ${messageOf(error)}`);
    }
    if (error instanceof Unsupported) {
      throw new InputError(`${path} has ${error.message}, which cannot be read. Export it with dense float weights.`);
    }
    const fallback =
      bytes[0] === FIRST_BYTE
        ? `${path} is a truncated or damaged ONNX model (${messageOf(error)}). Copy or export it again.`
        : `${path} is not an ONNX model. Give the .onnx file that your framework exported.`;
    throw new InputError(identifyOtherFile(path, bytes) ?? fallback);
  }
}

function refuseDamagedTensors(path: string, model: Model): void {
  for (const [name, tensor] of allGraphs(model.graph).flatMap((graph) => [...graph.initializers])) {
    const { type, dims } = tensor;
    if (type === "string" || byteLengthOf(tensor) === byteCount(type, dims)) continue;
    throw new InputError(
      `${path} is damaged: its tensor "${name}" has ${byteLengthOf(tensor)} bytes, and ${type} [${dims.join(", ")}] ` +
        `takes ${byteCount(type, dims)}. Export it again.`,
    );
  }
}

/** The files that hold a model's weights. Each is read once, and none may lie outside the model's folder. */
class ExternalFiles {
  /** Both maps are keyed by the `location` that the model gives. */
  readonly paths = new Map<string, string>();
  readonly contents = new Map<string, Buffer>();

  constructor(
    private readonly modelPath: string,
    public totalBytes: number,
  ) {}

  /** Adds a tensor's file to the total size without reading it, and returns no bytes. */
  register({ location }: ExternalDataInfo): Uint8Array {
    if (!this.paths.has(location)) {
      const path = this.locate(location);
      this.paths.set(location, path);
      this.totalBytes += statSync(path).size;
      refuseTooLarge(this.modelPath, this.totalBytes);
    }
    return new Uint8Array();
  }

  read({ location, offset, length }: ExternalDataInfo): Uint8Array {
    const content = this.contents.get(location) ?? readFileSync(this.paths.get(location) as string);
    this.contents.set(location, content);
    if (!(offset >= 0 && length >= 0 && offset + length <= content.length)) {
      const sizes = `${content.length} bytes of at least ${offset + length}`;
      throw this.error(location, `which is truncated: it has ${sizes}. Copy it again, or run \`git lfs pull\`.`);
    }
    // Copy the bytes, because a view would take the whole file along when its tensor is sent to another thread.
    return new Uint8Array(content.subarray(offset, offset + length));
  }

  private locate(location: string): string {
    const folder = resolve(dirname(this.modelPath));
    const path = resolve(folder, location);
    const outside = "which is outside the model's folder. Save the model with its data beside it.";
    if (isAbsolute(location) || !contains(folder, path)) throw this.error(location, outside);
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) {
      throw this.error(location, `but ${path} is missing. Copy it beside the model.`);
    }
    // In a download cache, the model and its data are both links into one other folder.
    const allowed = [realpathSync(folder), dirname(realpathSync(this.modelPath))];
    const real = realpathSync(path);
    if (!allowed.some((root) => contains(root, real))) throw this.error(location, `a link to ${real}, ${outside}`);
    return real;
  }

  private error(location: string, problem: string): InputError {
    return new InputError(`${this.modelPath} keeps its weights in "${location}", ${problem}`);
  }
}

function contains(folder: string, path: string): boolean {
  const route = relative(folder, path);
  return route.split(sep)[0] !== ".." && !isAbsolute(route);
}

const EXPORT_TORCH = "Export it with torch.onnx.export.";
const CONVERT_TF = "Convert it with tf2onnx.";
const EXPORT = "Export the model to ONNX from the framework that it came from.";

/** Each pattern is tested against a file's first bytes, read as Latin-1. */
const SIGNATURES: [pattern: RegExp, what: string, fix: string][] = [
  [/^version https:\/\/git-lfs/, "a Git LFS pointer", "Fetch the real file with `git lfs pull`."],
  [/^PK.{28}[^/]*\/(data\.pkl|data\/|code\/|version|byteorder)/s, "a PyTorch checkpoint", EXPORT_TORCH],
  [/^PK[^ -~]{2}/, "a zip archive", "Unpack it if it holds an .onnx file, or export the model to ONNX."],
  [/^\x80[^ -~]/, "a Python pickle, such as a PyTorch checkpoint", EXPORT_TORCH],
  [/^.{4}TFL3/s, "a TensorFlow Lite model", CONVERT_TF],
  [/^.{4}ORTM/s, "a model in ONNX Runtime's .ort format", "Give the .onnx file that it was made from."],
  [/^\x89HDF/, "an HDF5 file, such as a Keras model", CONVERT_TF],
  [/^GGUF/, "a GGUF model", EXPORT],
  [/^.{4}\0{4}\{/s, "a safetensors file, which holds weights but no graph", EXPORT],
  [/^\x93NUMPY/, "a NumPy array", "Give the .onnx file as the model."],
  [/^[^ -~]\x8b/, "a gzip archive", "Unpack it first."],
  [/^(\xef\xbb\xbf)?\s*<(!doctype|html|head|\?xml)/i, "a web page", "Download the raw file rather than its page."],
];

const EXTENSIONS = new Map([
  [".pt", ["a PyTorch file", EXPORT_TORCH]],
  [".pth", ["a PyTorch file", EXPORT_TORCH]],
  [".tflite", ["a TensorFlow Lite model", CONVERT_TF]],
  [".pb", ["a TensorFlow graph", CONVERT_TF]],
  [".pdmodel", ["a Paddle model", "Convert it with paddle2onnx."]],
]);

/** Says what a file that did not decode seems to be, and what to do about it. */
function identifyOtherFile(path: string, bytes: Buffer): string | undefined {
  const head = bytes.toString("latin1", 0, 512);
  const [what, fix] =
    SIGNATURES.find(([pattern]) => pattern.test(head))?.slice(1) ?? EXTENSIONS.get(extname(path).toLowerCase()) ?? [];
  return what ? `${path} is ${what}, not an ONNX model. ${fix}` : undefined;
}
