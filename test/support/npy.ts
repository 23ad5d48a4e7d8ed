import { writeFileSync } from "node:fs";
import { zipSync } from "fflate";
import { bytesOf, type Tensor } from "../../src/onnx/tensor.js";

function encodeNpy({ type, dims, data }: Tensor): Buffer {
  const descr = `<${type[0]}${data.BYTES_PER_ELEMENT}`;
  const fields = `{'descr': '${descr}', 'fortran_order': False, 'shape': (${dims.map((size) => `${size},`).join(" ")}), }`;
  const header = `${fields.padEnd(Math.ceil((fields.length + 11) / 64) * 64 - 11)}\n`;
  const start = Buffer.from("\x93NUMPY\x01\x00\x00\x00", "latin1");
  start.writeUInt16LE(header.length, 8);
  return Buffer.concat([start, Buffer.from(header), bytesOf({ data })]);
}

/** Returns the path. */
export function writeNpy(path: string, tensor: Tensor): string {
  writeFileSync(path, encodeNpy(tensor));
  return path;
}

/** Returns the path. `level` is the compression, from 0 (none) to 9. */
export function writeNpz(path: string, arrays: Record<string, Tensor>, level: 0 | 1 | 9 = 0): string {
  const files = Object.entries(arrays).map(([name, tensor]) => [`${name}.npy`, encodeNpy(tensor)]);
  writeFileSync(path, zipSync(Object.fromEntries(files), { level }));
  return path;
}
