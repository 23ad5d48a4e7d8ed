import { createHash } from "node:crypto";
import { closeSync, fsyncSync, openSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { elementCount } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { hashBytes } from "../../util/hash.js";
import { BLOCK_BYTES, ByteReader, isNumberType, stringsOf } from "../core/array.js";
import { fileChunks } from "../core/bytes.js";
import type { BoundPart, Column } from "./bind.js";
import { type Field, type Layout, MAGIC, type PackIndex, recordBytes } from "./pack-format.js";

/** An output file that buffers small writes. */
class BufferedFile {
  length = 0;
  private readonly file: number;
  private readonly buffer = Buffer.allocUnsafe(BLOCK_BYTES / 4);
  private filled = 0;

  constructor(
    readonly path: string,
    private readonly observe?: (bytes: Uint8Array) => void,
  ) {
    this.file = openSync(path, "wx");
  }

  write(bytes: Uint8Array): void {
    this.length += bytes.length;
    if (this.filled + bytes.length > this.buffer.length) this.flush();
    if (bytes.length > this.buffer.length) this.emit(bytes);
    else {
      this.buffer.set(bytes, this.filled);
      this.filled += bytes.length;
    }
  }

  flush({ sync } = { sync: false }): void {
    this.emit(this.buffer.subarray(0, this.filled));
    this.filled = 0;
    if (sync) fsyncSync(this.file);
  }

  close(): void {
    closeSync(this.file);
  }

  private emit(bytes: Uint8Array): void {
    this.observe?.(bytes);
    writeFileSync(this.file, bytes);
  }
}

/** Appends parts to a pack (see pack-format.ts) in the folder `scratch`, a block of samples at a time. */
export class PackWriter {
  readonly index: PackIndex = { layouts: [], runs: [] };
  private readonly hash = createHash("sha256");
  private readonly records: BufferedFile;
  private readonly heap: BufferedFile;
  private readonly layoutNumbers = new Map<string, number>();
  private readonly sharedRanges = new Map<string, [number, number]>();

  constructor(
    private readonly scratch: string,
    private readonly pause: () => Promise<void>,
  ) {
    this.records = new BufferedFile(join(scratch, "records"), (bytes) => this.hash.update(bytes));
    this.heap = new BufferedFile(join(scratch, "heap"));
  }

  async add(part: BoundPart): Promise<void> {
    const { origin, count, columns } = part;
    const readers = columns.map(({ array }) => new ByteReader(array.chunks(this.scratch)));
    const read = (at: number, first: number, samples: number): Promise<Uint8Array> =>
      readChecked(part, columns[at], readers[at], first, samples);
    try {
      const once: (Uint8Array | undefined)[] = [];
      for (const [at, column] of columns.entries()) once.push(column.count === 1 ? await read(at, 0, 1) : undefined);
      const layout = columns.map((column, at) => this.fieldOf(column, once[at]));
      if (!recordBytes(layout)) throw new InputError(`${origin}: the samples are empty.`);
      const step = Math.ceil(BLOCK_BYTES / columns.reduce((sum, column) => sum + sampleBytes(column), 0));
      for (let first = 0; first < count; first += step) {
        const samples = Math.min(step, count - first);
        const blocks: Uint8Array[] = [];
        for (const at of columns.keys()) blocks.push(once[at] ?? (await read(at, first, samples)));
        this.writeSamples(columns, blocks, samples);
        await this.pause();
      }
      for (const reader of readers) await reader.finish();
      this.addRun(layout, count);
    } finally {
      for (const reader of readers) await reader.close();
    }
  }

  /** Moves the pack into `directory`, named by the SHA-256 of its bytes. */
  async finish(directory: string): Promise<{ path: string; hash: string }> {
    this.heap.flush();
    for (const chunk of fileChunks(this.heap.path, 0, this.heap.length)) {
      this.records.write(chunk);
      await this.pause();
    }
    const index = Buffer.from(JSON.stringify(this.index));
    this.records.write(Buffer.concat([index, uint32(index.length), Buffer.from(MAGIC)]));
    this.records.flush({ sync: true });
    const hash = this.hash.digest("hex");
    const path = join(directory, `${hash}.pack`);
    renameSync(this.records.path, path);
    return { path, hash };
  }

  close(): void {
    this.records.close();
    this.heap.close();
  }

  private fieldOf(column: Column, value: Uint8Array | undefined): Field {
    const { name, role, dims, axis, array } = column;
    const field: Field = { name, role, type: isNumberType(array.type) ? array.type : "string", dims, axis };
    if (!column.shared || !value) return field;
    const bytes = heapValue(column, value);
    const key = hashBytes(bytes);
    if (!this.sharedRanges.has(key)) this.sharedRanges.set(key, this.addToHeap([bytes]));
    return { ...field, shared: this.sharedRanges.get(key) };
  }

  private addToHeap(values: Uint8Array[]): [number, number] {
    const start = this.heap.length;
    for (const value of values) {
      this.heap.write(uint32(value.length));
      this.heap.write(value);
    }
    return [start, this.heap.length - start];
  }

  private writeSamples(columns: Column[], blocks: Uint8Array[], samples: number): void {
    const sources = columns
      .map((column, at) => ({ column, block: blocks[at], length: sampleBytes(column) }))
      .filter(({ column }) => !column.shared);
    for (let sample = 0; sample < samples; sample++) {
      const extras: Uint8Array[] = [];
      for (const { column, block, length } of sources) {
        const bytes = column.count === 1 ? block : block.subarray(sample * length, (sample + 1) * length);
        if (column.role === "extra" || !isNumberType(column.array.type)) extras.push(heapValue(column, bytes));
        else this.records.write(bytes);
      }
      if (extras.length) this.records.write(new Uint8Array(Float64Array.from(this.addToHeap(extras)).buffer));
    }
  }

  private addRun(layout: Layout, samples: number): void {
    const key = JSON.stringify(layout);
    const number = this.layoutNumbers.get(key) ?? this.index.layouts.push(layout) - 1;
    this.layoutNumbers.set(key, number);
    const last = this.index.runs.at(-1);
    if (last?.[0] === number) last[1] += samples;
    else this.index.runs.push([number, samples]);
  }
}

function sampleBytes({ dims, array }: Column): number {
  return elementCount(dims) * array.itemSize;
}

function heapValue({ array }: Column, bytes: Uint8Array): Uint8Array {
  return isNumberType(array.type) ? bytes : Buffer.from(JSON.stringify(stringsOf(array, bytes)));
}

function uint32(value: number): Uint8Array {
  return new Uint8Array(Uint32Array.of(value).buffer);
}

async function readChecked(
  { origin, lines }: BoundPart,
  column: Column,
  reader: ByteReader,
  first: number,
  samples: number,
): Promise<Uint8Array> {
  const length = samples * sampleBytes(column);
  const bytes = await reader.read(length);
  if (bytes.length < length) throw new InputError(`${origin}: "${column.name}" ends early. Is it still being written?`);
  const fault = column.check?.(bytes);
  if (!fault) return bytes;
  // A damaged zip file shows up as strange values first, so let its checksum report the real cause.
  await reader.finish();
  const sample = first + Math.floor(fault.at / elementCount(column.dims));
  const place = lines ? `${origin}:${lines[sample]}:` : `${origin}: sample ${sample} of`;
  throw new InputError(`${place} input "${column.name}" ${fault.problem}. Fix or remove it.`);
}
