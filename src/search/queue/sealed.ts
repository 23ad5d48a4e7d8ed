import { fromBinary, isMessage } from "@bufbuild/protobuf";
import { ModelProtoSchema, NodeProtoSchema, TensorProto_DataLocation, TensorProtoSchema } from "onnx-buf";

/** Operators that make a provider load a file that they name. */
const FILE_OPERATORS = ["EPContext", "Snpe"];

function namesFile(part: unknown): boolean {
  if (isMessage(part, TensorProtoSchema)) {
    return part.dataLocation !== TensorProto_DataLocation.DEFAULT || part.externalData.length > 0;
  }
  if (isMessage(part, NodeProtoSchema) && FILE_OPERATORS.includes(part.opType)) return true;
  return (Array.isArray(part) || isMessage(part)) && Object.values(part).some(namesFile);
}

/**
 * Throws unless the bytes are an ONNX model that is whole in itself. The runtime would read the files that a model
 * names, in subgraphs and functions too, and a worker would then send their content back as weights.
 */
export function checkSealed(bytes: Uint8Array): void {
  // The runtime takes whatever has this mark for its own format, which is not examined here.
  if (Buffer.from(bytes.subarray(4, 8)).toString("latin1") === "ORTM") throw new Error("its model is not ONNX");
  if (namesFile(fromBinary(ModelProtoSchema, bytes))) throw new Error("its model refers to other files");
}
