import { MessageChannel } from "node:worker_threads";
import type * as Ort from "onnxruntime-web";
import { encodeModel } from "../onnx/decode.js";
import type { Model, ValueInfo } from "../onnx/graph.js";
import type { ElementType, Tensor, TensorData } from "../onnx/tensor.js";
import { loadEngine } from "./engine.js";

export type Tensors = Record<string, Tensor>;

export interface SessionOptions {
  /** `cpu`, `wasm`, or another execution provider. */
  runtime?: string;
  /** One by default: sums then run in one order, so whatever shapes a model's bytes is repeatable. */
  threads?: number;
  /** `all` is what users get when they deploy. */
  optimize?: "disabled" | "basic" | "extended" | "all";
  /** For one pass over some data: skips the planning of memory that pays off in a long life. Results are the same. */
  brief?: boolean;
  /** ONNX Runtime's `session.*` settings, such as `{ x64quantprecision: "1" }`. */
  settings?: Record<string, string>;
  /** Where the runtime should save the graph that it really runs. */
  saveOptimizedTo?: string;
}

export interface Session {
  inputs: ValueInfo[];
  /** With the types and shapes that the runtime inferred. */
  outputs: ValueInfo[];
  /** Blocks the calling thread until it is done. */
  run(feeds: Tensors, fetches?: readonly string[]): Promise<Tensors>;
  release(): Promise<void>;
}

function valueInfoOf(info: Ort.InferenceSession.ValueMetadata): ValueInfo {
  return info.isTensor
    ? { name: info.name, type: info.type as ElementType, shape: [...info.shape] }
    : { name: info.name };
}

/** A string is the path of a model file. */
export async function createSession(
  model: Model | Uint8Array | string,
  options: SessionOptions = {},
): Promise<Session> {
  const { ort, provider } = loadEngine(options.runtime ?? "cpu");
  const settings: Ort.InferenceSession.SessionOptions = {
    executionProviders: [provider],
    intraOpNumThreads: options.threads ?? 1,
    interOpNumThreads: 1,
    enableMemPattern: !options.brief,
    graphOptimizationLevel: options.optimize ?? "all",
    // Failures reach us as exceptions; the runtime's own log would only repeat them over the progress bar.
    logSeverityLevel: 4,
    ...(options.settings && { extra: { session: options.settings } }),
    ...(options.saveOptimizedTo && { optimizedModelFilePath: options.saveOptimizedTo }),
  };
  const session = await (typeof model === "string"
    ? ort.InferenceSession.create(model, settings)
    : ort.InferenceSession.create(model instanceof Uint8Array ? model : encodeModel(model), settings));
  return {
    inputs: session.inputMetadata.map(valueInfoOf),
    outputs: session.outputMetadata.map(valueInfoOf),
    async run(feeds, fetches = session.outputNames) {
      const inputs = session.inputNames.map((name) => {
        if (!feeds[name]) throw new Error(`no value was given for the input "${name}"`);
        const { type, data, dims } = feeds[name];
        return [name, new ort.Tensor(type as "float32", data as Float32Array, dims)];
      });
      const results = await session.run(Object.fromEntries(inputs), fetches);
      return Object.fromEntries(
        Object.entries(results).map(([name, { type, dims, data }]) => [
          name,
          { type: type as ElementType, dims, data: data as TensorData },
        ]),
      );
    },
    release: () => session.release(),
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

/** Below this, freeing early gains nothing, and the memory may be a part of Node's shared pool. */
const SMALLEST_BYTES = 1 << 16;

const { port1: nowhere } = new MessageChannel();
nowhere.close();

/**
 * Frees a run's outputs now, which leaves them empty. The next outputs then reuse that memory while it is still in
 * the CPU's cache; left to the collector, each takes fresh pages. A buffer is freed by sending it to a closed port.
 */
export function discard(tensors: Iterable<Tensor>): void {
  const buffers = new Set<ArrayBuffer>();
  for (const { data } of tensors) {
    const whole = data.byteLength >= SMALLEST_BYTES && data.byteLength === data.buffer.byteLength;
    if (whole && data.buffer instanceof ArrayBuffer) buffers.add(data.buffer);
  }
  if (buffers.size > 0) nowhere.postMessage(null, [...buffers]);
}
