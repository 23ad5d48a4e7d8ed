import { createRequire } from "node:module";
import type * as Ort from "onnxruntime-web";

/** One build of ONNX Runtime, and the execution provider to ask it for. */
export interface Engine {
  ort: typeof Ort;
  provider: string;
  version: string;
}

const require = createRequire(import.meta.url);

/** Loads ONNX Runtime on first use: it is large, and many commands never need it. */
export function loadEngine(runtime: string): Engine {
  process.env.ORT_DISABLE_TELEMETRY ??= "1";
  const ort = require("onnxruntime-node") as typeof Ort;
  return { ort, provider: runtime, version: ort.env.versions.node ?? ort.env.versions.common };
}
