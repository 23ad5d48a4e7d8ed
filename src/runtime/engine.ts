// Loads the native or the WebAssembly build of ONNX Runtime.

import { createRequire } from "node:module";
import { isMainThread } from "node:worker_threads";
import type * as Ort from "onnxruntime-web";
import { InputError } from "../util/errors.js";

/** One build of ONNX Runtime, and the execution provider to ask it for. */
export interface Engine {
  ort: typeof Ort;
  provider: string;
  version: string;
}

const require = createRequire(import.meta.url);

const GET_NATIVE = "ONNXRUNTIME_NODE_INSTALL=skip npm install onnxruntime-node@1.31";

/** The native build. It is undefined until first tried, and null if it is missing or has no binary for this system. */
let native: typeof Ort | null | undefined;
let warnedOfFallback = false;

function loadNative(): typeof Ort | null {
  process.env.ORT_DISABLE_TELEMETRY ??= "1";
  try {
    if (native === undefined) native = require("onnxruntime-node") as typeof Ort;
  } catch {
    native = null;
  }
  return native;
}

function loadWasm(): Engine {
  // Load the native build first: both register a provider named "cpu", and the first to do so keeps the name.
  loadNative();
  const ort = require("onnxruntime-web") as typeof Ort;
  // Use one thread, as in a web page that is not cross-origin isolated. Trials run in parallel instead.
  ort.env.wasm.numThreads = 1;
  return { ort, provider: "wasm", version: ort.env.versions.web ?? ort.env.versions.common };
}

/** Warns once, and only on the main thread, so that a pool of threads does not repeat the warning. */
function warnOfFallback(): void {
  if (warnedOfFallback || !isMainThread) return;
  warnedOfFallback = true;
  process.stderr.write(
    "warning: onnxruntime-node is missing or can't be loaded, so models run on WebAssembly, which is several times " +
      `slower. To get the native runtime: ${GET_NATIVE}\n`,
  );
}

/** Loads ONNX Runtime on first use: it is large, and many commands never need it. */
export function loadEngine(runtime: string): Engine {
  if (runtime === "wasm") return loadWasm();
  const ort = loadNative();
  if (ort) return { ort, provider: runtime, version: ort.env.versions.node ?? ort.env.versions.common };
  if (runtime !== "cpu") {
    throw new InputError(`${runtime} needs onnxruntime-node, which is missing. Use wasm, or run: ${GET_NATIVE}`);
  }
  warnOfFallback();
  return loadWasm();
}
