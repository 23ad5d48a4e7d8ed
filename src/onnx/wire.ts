const VARINT = 0;
const DELIMITED = 2;
const FIXED32 = 5;
/** Byte strings longer than this skip the staging buffer, and are copied once, straight into the result. */
const LONGEST_STAGED = 256;

/**
 * Writes Protocol Buffers. A general library copies a tensor again for each message that it is nested in; here small
 * fields are staged in one buffer, and tensors and message lengths are spliced in at the end.
 */
export class WireWriter {
  private staged = Buffer.allocUnsafe(1 << 16);
  private end = 0;
  /** What to splice in, by position. A number is the rest of a length that did not fit in its first byte. */
  private readonly splices: { at: number; content: (() => Uint8Array) | number }[] = [];
  private splicedBytes = 0;

  integer(field: number, value: number | bigint): void {
    this.tag(field, VARINT, 10);
    this.end = writeVarint(this.staged, this.end, value);
  }

  float(field: number, value: number): void {
    this.tag(field, FIXED32, 4);
    this.end = this.staged.writeFloatLE(value, this.end);
  }

  text(field: number, value: string): void {
    const length = Buffer.byteLength(value);
    this.tag(field, DELIMITED, 5 + length);
    this.end = writeVarint(this.staged, this.end, length);
    this.end += this.staged.write(value, this.end);
  }

  bytes(field: number, value: Uint8Array): void {
    this.message(field, () => this.raw(value));
  }

  /** Appends fields that are already encoded. */
  raw(content: Uint8Array): void {
    this.deferred(content.length, () => content);
  }

  /** Appends bytes that `content` gives only when they are copied, so that they need not all be in memory at once. */
  deferred(length: number, content: () => Uint8Array): void {
    if (length > LONGEST_STAGED) {
      this.splices.push({ at: this.end, content });
      this.splicedBytes += length;
      return;
    }
    this.reserve(length);
    this.staged.set(content(), this.end);
    this.end += length;
  }

  message(field: number, writeFields: () => void): void {
    this.tag(field, DELIMITED, 1);
    // Reserve one byte for the length, which is enough for most messages.
    const at = this.end++;
    const [start, splice] = [this.end + this.splicedBytes, this.splices.length];
    writeFields();
    const length = this.end + this.splicedBytes - start;
    this.staged[at] = length < 128 ? length : (length % 128) | 128;
    if (length < 128) return;
    const rest = Math.floor(length / 128);
    this.splices.splice(splice, 0, { at: at + 1, content: rest });
    for (let left = rest; left > 0; left = Math.floor(left / 128)) this.splicedBytes++;
  }

  finish(): Uint8Array {
    const result = Buffer.allocUnsafeSlow(this.end + this.splicedBytes);
    let [read, written] = [0, 0];
    for (const { at, content } of this.splices) {
      written += this.staged.copy(result, written, read, at);
      read = at;
      if (typeof content === "number") written = writeVarint(result, written, content);
      else {
        const bytes = content();
        result.set(bytes, written);
        written += bytes.length;
      }
    }
    this.staged.copy(result, written, read, this.end);
    return new Uint8Array(result.buffer);
  }

  private tag(field: number, wireType: number, valueBytes: number): void {
    this.reserve(2 + valueBytes);
    this.end = writeVarint(this.staged, this.end, field * 8 + wireType);
  }

  private reserve(bytes: number): void {
    if (this.end + bytes <= this.staged.length) return;
    const larger = Buffer.allocUnsafe(2 * (this.end + bytes));
    this.staged.copy(larger, 0, 0, this.end);
    this.staged = larger;
  }
}

/** Writes a varint at `start`, and returns the position after it. */
function writeVarint(target: Uint8Array, start: number, value: number | bigint): number {
  let at = start;
  if (typeof value === "number" && value >= 0 && value < 2 ** 31) {
    let rest = value;
    for (; rest > 127; rest >>>= 7) target[at++] = (rest & 127) | 128;
    target[at] = rest;
  } else {
    let rest = BigInt.asUintN(64, BigInt(value));
    for (; rest > 127n; rest >>= 7n) target[at++] = Number(rest & 127n) | 128;
    target[at] = Number(rest);
  }
  return at + 1;
}
