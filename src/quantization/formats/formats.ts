import { blockFloatFormat } from "./block-float.js";
import { float8Format, halfFormat } from "./floating-point.js";
import type { Format } from "./format.js";
import { integer32Format, integerFormat } from "./integer.js";

/** The number formats, by the name that `data_type` takes. Each also gives users a `<name>Spec`. */
export const FORMATS = {
  Int8: integerFormat("int8", 8),
  UInt8: integerFormat("uint8", 8),
  Int16: integerFormat("int16", 16),
  UInt16: integerFormat("uint16", 16),
  Int4: integerFormat("int4", 4),
  UInt4: integerFormat("uint4", 4),
  Int32: integer32Format("int32"),
  UInt32: integer32Format("uint32"),
  Float16: halfFormat("float16"),
  BFloat16: halfFormat("bfloat16"),
  BFP16: blockFloatFormat,
  Float8: float8Format,
} satisfies Record<string, Format>;

export type DataType = keyof typeof FORMATS;

/** Whether runtimes have integer kernels for it. */
export function isByteInteger(dataType: DataType): boolean {
  return dataType === "Int8" || dataType === "UInt8";
}
