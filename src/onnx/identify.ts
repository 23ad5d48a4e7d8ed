import { extname } from "node:path";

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
export function identifyOtherFile(path: string, bytes: Buffer): string | undefined {
  const head = bytes.toString("latin1", 0, 512);
  const [what, fix] =
    SIGNATURES.find(([pattern]) => pattern.test(head))?.slice(1) ?? EXTENSIONS.get(extname(path).toLowerCase()) ?? [];
  return what ? `${path} is ${what}, not an ONNX model. ${fix}` : undefined;
}
