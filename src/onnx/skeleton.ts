// Reads an ONNX file without its weights. The result is the same model, except that its large initializers are external
// data, and point to where their bytes lie in that file. The runtime maps such weights instead of copying them.

import { closeSync, fstatSync, openSync, readSync } from "node:fs";
import { basename } from "node:path";
import { TensorProto_DataLocation as DataLocation } from "onnx-buf";
import { ENTRY, GRAPH, MODEL, TENSOR } from "./encode.js";
import { SMALLEST_LAZY_BYTES } from "./lazy-tensor.js";
import { WireWriter } from "./wire.js";

/** A protobuf field: its tag is at `start`, and its value is [content, end). */
interface Field {
  number: number;
  start: number;
  content: number;
  end: number;
}

const [VARINT, FIXED64, DELIMITED, FIXED32] = [0, 1, 2, 5];
/** A tag and a varint take at most this much. */
const HEADER_BYTES = 16;
const WINDOW_BYTES = 1 << 14;

/** Walks the fields of a file through a small window, and skips their contents. */
class FieldReader {
  private window: Uint8Array = new Uint8Array();
  private windowStart = 0;

  constructor(private readonly file: number) {}

  /** Bytes past the end of the file read as zeros. */
  bytes(start: number, end: number): Uint8Array {
    if (start < this.windowStart || end > this.windowStart + this.window.length) {
      this.window = new Uint8Array(Math.max(end - start, WINDOW_BYTES));
      this.windowStart = start;
      readSync(this.file, this.window, 0, this.window.length, start);
    }
    return this.window.subarray(start - this.windowStart, end - this.windowStart);
  }

  *fields(from: number, to: number): Generator<Field> {
    for (let start = from; start < to; ) {
      const header = this.bytes(start, start + HEADER_BYTES);
      let used = 0;
      const varint = (): number => {
        let value = 0;
        for (let factor = 1, more = true; more; factor *= 128) {
          value += (header[used] & 127) * factor;
          more = header[used++] > 127;
        }
        return value;
      };
      const tag = varint();
      const wireType = tag & 7;
      const value = wireType === VARINT || wireType === DELIMITED ? varint() : 0;
      const length = { [VARINT]: 0, [FIXED64]: 8, [DELIMITED]: value, [FIXED32]: 4 }[wireType];
      const end = start + used + length;
      if (tag < 8 || !(end <= to)) throw new Error(`the field at byte ${start} is cut short or invalid`);
      yield { number: tag >>> 3, start, content: start + used, end };
      start = end;
    }
  }
}

const isLarge = ({ content, end }: Field): boolean => end - content >= SMALLEST_LAZY_BYTES;

function writeSkeleton(reader: FieldReader, size: number, location: string): Uint8Array {
  const writer = new WireWriter();
  const copy = ({ start, end }: Field): void => writer.raw(reader.bytes(start, end));
  const descend = (from: number, to: number, wanted: number, write: (field: Field) => void): void => {
    for (const field of reader.fields(from, to)) {
      if (field.number === wanted && isLarge(field)) writer.message(wanted, () => write(field));
      else copy(field);
    }
  };
  const writeTensor = (tensor: Field): void => {
    const fields = [...reader.fields(tensor.content, tensor.end)];
    // Packed `float_data` has the same bytes as `raw_data`.
    const [values, ...more] = fields.filter(({ number }) => number === TENSOR.raw || number === TENSOR.floats);
    const movable =
      values && isLarge(values) && more.length === 0 && !fields.some(({ number }) => number === TENSOR.external);
    for (const field of fields) if (!movable || field !== values) copy(field);
    if (!movable) return;
    const dataInfo = { location, offset: values.content, length: values.end - values.content };
    for (const [key, value] of Object.entries(dataInfo)) {
      writer.message(TENSOR.external, () => {
        writer.text(ENTRY.key, key);
        writer.text(ENTRY.value, String(value));
      });
    }
    writer.integer(TENSOR.location, DataLocation.EXTERNAL);
  };
  descend(0, size, MODEL.graph, ({ content, end }) => descend(content, end, GRAPH.initializer, writeTensor));
  return writer.finish();
}

/** Returns the encoded model. The location of its external data is the file's name, without the folder. */
export function readSkeleton(path: string): Uint8Array {
  const file = openSync(path, "r");
  try {
    return writeSkeleton(new FieldReader(file), fstatSync(file).size, basename(path));
  } finally {
    closeSync(file);
  }
}
