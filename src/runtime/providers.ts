import { createNode, type Model } from "../onnx/graph.js";
import { InputError, messageOf } from "../util/errors.js";
import { loadEngine } from "./engine.js";
import { withSession } from "./session.js";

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
