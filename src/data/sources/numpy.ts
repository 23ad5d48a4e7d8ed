import { InputError } from "../../util/errors.js";
import { statOf } from "../../util/text-file.js";
import { type Part, type SourceArray, UNNAMED } from "../core/array.js";
import { fileChunks } from "../core/bytes.js";
import { checkedStart, SAVE_AS_NUMPY } from "../reading/file-start.js";
import { type ByteSource, NPY_MAGIC, readNpy } from "./npy.js";
import { zipMembers } from "./zip.js";

export function isNumpy(start: string): boolean {
  return start.startsWith(NPY_MAGIC) || start.startsWith("PK\x03\x04") || start.startsWith("PK\x05\x06");
}

/** Reads a .npy or .npz file. Its content tells which it is, whatever its name. */
export async function readNumpy(path: string): Promise<Part> {
  const start = checkedStart(path);
  if (!isNumpy(start)) throw new InputError(`${path} isn't a NumPy .npy or .npz file. ${SAVE_AS_NUMPY}`);
  const { size } = statOf(path);
  if (!start.startsWith(NPY_MAGIC)) return readNpz(path, size);
  const open: ByteSource["open"] = (from, peek) => fileChunks(path, from, size - from, peek ? 1024 : undefined);
  const array = await readNpy({ size, open }, path);
  if (typeof array === "string") throw new InputError(`${path} can't be used: ${array}.`);
  return { origin: path, arrays: new Map([[UNNAMED, array]]) };
}

async function readNpz(path: string, size: number): Promise<Part> {
  const members = zipMembers(path, size);
  const names = [...members.keys()];
  if (names.some((name) => name.endsWith("/data.pkl"))) {
    throw new InputError(`${path} is a PyTorch file, whose pickle is never loaded. ${SAVE_AS_NUMPY}`);
  }
  const arrays = new Map<string, SourceArray>();
  const unreadable = new Map<string, string>();
  for (const [member, stream] of members) {
    if (!member.endsWith(".npy") || member.startsWith("__MACOSX/")) continue;
    const name = member.slice(0, -".npy".length);
    const array = await readNpy(stream, `${path}, array "${name}"`);
    if (typeof array === "string") unreadable.set(name, array);
    else arrays.set(name, array);
  }
  if (!arrays.size && !unreadable.size) {
    const advice = names.length ? `It holds files such as ${names[0]}: unpack it and give the folder.` : SAVE_AS_NUMPY;
    throw new InputError(`${path} is a zip archive with no arrays. ${advice}`);
  }
  return { origin: path, arrays, unreadable };
}
