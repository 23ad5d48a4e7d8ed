// Creates and runs ONNX Runtime sessions, and checks that an execution provider works on this machine.

import { lstatSync, rmSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { MessageChannel } from "node:worker_threads";
import type * as Ort from "onnxruntime-web";
import { encodeModel } from "../onnx/encode.js";
import { encodeWithReferences, type ReferringModel } from "../onnx/file-backed.js";
import { createNode, type Graph, type Model, type ValueInfo } from "../onnx/graph.js";
import { readSkeleton } from "../onnx/skeleton.js";
import { stringsIn, stringTensor } from "../onnx/strings.js";
import type { ElementType, Tensor, TensorData } from "../onnx/tensor.js";
import { InputError, messageOf } from "../util/errors.js";
import type { ModelSource } from "./adapt-model.js";
import { adaptModel } from "./adapt-model.js";
import { loadEngine } from "./engine.js";
import { NOISE_SEED, noiseSeedOf } from "./repeatable-noise.js";

export type Tensors = Record<string, Tensor>;

export interface SessionOptions {
  /** `cpu`, `wasm`, or another execution provider. */
  runtime?: string;
  /** The default is one thread, so that sums run in a fixed order and the quantized model's bytes are repeatable. */
  threads?: number;
  /** The graph optimization level. The default is `all`, which users get when they deploy. */
  optimize?: "disabled" | "basic" | "extended" | "all";
  /** Skips memory planning, which pays off only in a long-lived session. The results are the same. */
  shortLived?: boolean;
  /** ONNX Runtime's `session.*` settings, such as `{ x64quantprecision: "1" }`. */
  settings?: Record<string, string>;
  /** Where the runtime should save the graph that it really runs. */
  saveOptimizedTo?: string;
  /** Runs the model as it is. Otherwise its noise depends only on the feeds, and its ZipMaps and sequences give tensors. */
  asGiven?: boolean;
  /** The graph that the model's nodes were taken from. With that graph's `NOISE_SEED` as a feed, they draw its noise. */
  partOf?: Graph;
}

export interface Session {
  inputs: ValueInfo[];
  /** The outputs, with the types and shapes that the runtime inferred. */
  outputs: ValueInfo[];
  /** Runs the model. Although it returns a promise, it blocks the calling thread until it is done. */
  run(feeds: Tensors, fetches?: readonly string[]): Promise<Tensors>;
  release(): Promise<void>;
}

function valueInfoOf(info: Ort.InferenceSession.ValueMetadata): ValueInfo {
  return info.isTensor
    ? { name: info.name, type: info.type as ElementType, shape: [...info.shape] }
    : { name: info.name };
}

/** What the runtime is given to load. With `mapsFiles`, it reads the weights that are in files in place. */
function sourceOf(
  model: Model | Uint8Array | string,
  mapsFiles: boolean,
): Omit<ReferringModel, "bytes"> & { bytes: Uint8Array | string } {
  if (model instanceof Uint8Array) return { bytes: model };
  if (typeof model !== "string") return mapsFiles ? encodeWithReferences(model) : { bytes: encodeModel(model) };
  if (!mapsFiles) return { bytes: model };
  try {
    // The runtime refuses external data that is a link to another folder.
    if (lstatSync(model).isFile()) return { bytes: readSkeleton(model), folder: dirname(resolve(model)) };
  } catch {
    // The runtime explains what is wrong with the file.
  }
  return { bytes: model };
}

/** Creates a session from a model, its encoded bytes or the path of its file. */
export async function createSession(model: ModelSource, options: SessionOptions = {}): Promise<Session> {
  if (options.asGiven) return loadSession(model, options);
  const { candidates, outputNames } = adaptModel(model, options.partOf);
  if (candidates[0] === model) return loadSession(model, options);
  const session = await candidates
    .slice(1)
    .reduce(
      (loading, next) => loading.catch((error) => loadSession(next, options).catch(() => Promise.reject(error))),
      loadSession(candidates[0], options),
    );
  const shown = (name: string): string => outputNames.get(name) ?? name;
  const ownNames = new Map([...outputNames].map(([own, name]) => [name, own]));
  return {
    ...session,
    inputs: session.inputs.filter(({ name }) => name !== NOISE_SEED),
    outputs: session.outputs.map((output) => ({ ...output, name: shown(output.name) })),
    async run(feeds, fetches) {
      const seeded = { [NOISE_SEED]: noiseSeedOf(feeds), ...feeds };
      const results = await session.run(
        seeded,
        fetches?.map((name) => ownNames.get(name) ?? name),
      );
      return Object.fromEntries(Object.entries(results).map(([name, tensor]) => [shown(name), tensor]));
    },
  };
}

async function loadSession(model: ModelSource, options: SessionOptions): Promise<Session> {
  const { ort, provider } = loadEngine(options.runtime ?? "cpu");
  const { bytes, folder, temporary } = sourceOf(model, provider === "cpu" && !options.saveOptimizedTo);
  const extra = { ...options.settings, ...(folder && { model_external_initializers_file_folder_path: folder }) };
  const settings: Ort.InferenceSession.SessionOptions = {
    executionProviders: [provider],
    intraOpNumThreads: options.threads ?? 1,
    interOpNumThreads: 1,
    enableMemPattern: !options.shortLived,
    graphOptimizationLevel: options.optimize ?? "all",
    // Failures arrive as exceptions, so the runtime's own log would only repeat them over the progress bar.
    logSeverityLevel: 4,
    extra: { session: extra },
    ...(options.saveOptimizedTo && { optimizedModelFilePath: options.saveOptimizedTo }),
  };
  // Windows can't remove a file while it is mapped, so it stays for as long as the session does.
  const cleanUp = (): void => void (temporary && rmSync(temporary, { force: true }));
  const creating =
    typeof bytes === "string"
      ? ort.InferenceSession.create(bytes, settings)
      : ort.InferenceSession.create(bytes, settings);
  const session = await creating.catch((error: unknown) => {
    cleanUp();
    throw error;
  });
  if (bytes !== model && typeof bytes !== "string") discard([{ data: bytes }]);
  const tensorOutputs = session.outputMetadata.filter(({ isTensor }) => isTensor).map(({ name }) => name);
  return {
    inputs: session.inputMetadata.map(valueInfoOf),
    outputs: session.outputMetadata.map(valueInfoOf),
    async run(feeds, fetches = tensorOutputs) {
      const inputs = session.inputNames.map((name) => {
        if (!feeds[name]) throw new Error(`no value was given for the input "${name}"`);
        const { type, data, dims } = feeds[name];
        if (type === "string") return [name, new ort.Tensor(type, stringsIn(feeds[name]), dims)];
        return [name, new ort.Tensor(type as "float32", data as Float32Array, dims)];
      });
      const results = await session.run(Object.fromEntries(inputs), fetches);
      return Object.fromEntries(
        Object.entries(results).map(([name, { type, dims, data }]) => [
          name,
          Array.isArray(data)
            ? stringTensor(data, dims)
            : { type: type as ElementType, dims, data: data as TensorData },
        ]),
      );
    },
    release: () => session.release().finally(cleanUp),
  };
}

/** Runs `use` with a session, and frees the session's native memory however it ends. */
export async function withSession<Result>(
  model: Model | Uint8Array | string,
  options: SessionOptions,
  use: (session: Session) => Promise<Result>,
): Promise<Result> {
  const session = await createSession(model, options);
  try {
    return await use(session);
  } finally {
    await session.release();
  }
}

/** Smaller buffers are not worth freeing early, and may be a part of Node's shared pool. */
const SMALLEST_BYTES = 1 << 16;

const { port1: closedPort } = new MessageChannel();
closedPort.close();

/**
 * Frees the tensors' memory now, which leaves them empty. The next outputs then reuse that memory while it is still in
 * the CPU's cache, instead of taking fresh pages. A buffer is freed by transferring it to a closed port.
 */
export function discard(tensors: Iterable<Pick<Tensor, "data">>): void {
  const buffers = new Set<ArrayBuffer>();
  for (const { data } of tensors) {
    const whole = data.byteLength >= SMALLEST_BYTES && data.byteLength === data.buffer.byteLength;
    if (whole && data.buffer instanceof ArrayBuffer) buffers.add(data.buffer);
  }
  if (buffers.size > 0) closedPort.postMessage(null, [...buffers]);
}

/** What each execution provider of onnxruntime-node requires of the machine. */
const NEEDS = new Map([
  ["cuda", "It needs Linux on x64, CUDA and cuDNN, and an install without ONNXRUNTIME_NODE_INSTALL=skip."],
  ["tensorrt", "It needs Linux on x64, CUDA and TensorRT, and an install without ONNXRUNTIME_NODE_INSTALL=skip."],
  ["coreml", "It needs macOS."],
  ["dml", "It needs Windows with DirectX 12."],
  ["webgpu", "It needs a GPU with a Vulkan, Metal or Direct3D driver."],
]);

function smallestModel(): Model {
  const port = (name: string): Model["graph"]["inputs"] => [{ name, type: "float32", shape: [1] }];
  const nodes = [createNode("Relu", ["x"], ["y"])];
  const graph = { name: "probe", nodes, inputs: port("x"), outputs: port("y"), initializers: new Map() };
  return { graph, opset: 17, domains: {}, metadata: {}, functions: [] };
}

async function whyUnavailable(runtime: string): Promise<string | undefined> {
  try {
    const { ort } = loadEngine(runtime);
    if (runtime === "cpu" || runtime === "wasm") return undefined;
    // Silence the runtime, which would otherwise print the failure in red before it is explained.
    ort.env.logLevel = "fatal";
    return await withSession(smallestModel(), { runtime }, async () => undefined);
  } catch (error) {
    if (error instanceof InputError) return error.message;
    const needs = NEEDS.get(runtime);
    const names = ["cpu", "wasm", ...NEEDS.keys()].join(", ");
    if (!needs) return `"${runtime}" is no provider of this ONNX Runtime. The usual ones are ${names}.`;
    const said = messageOf(error)
      .trim()
      .split(/: |\] /)
      .at(-1)
      ?.replace(/\.$/, "");
    return `the ${runtime} provider is not available here (${said}). ${needs} Otherwise use cpu or wasm.`;
  }
}

/** Throws unless models can run on `runtime` here. Call it on the main thread, which reports a fallback to wasm. */
export async function checkRuntime(runtime: string, place: string): Promise<void> {
  const problem = await whyUnavailable(runtime);
  if (problem) throw new InputError(`${place}: ${problem}`);
}
