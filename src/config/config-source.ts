import { homedir } from "node:os";
import { dirname, resolve } from "node:path";
import { readDocument } from "../util/documents/document.js";
import { InputError } from "../util/errors.js";
import { isObject } from "../util/json.js";

export type KeyPath = readonly (string | number)[];

/** Some of a study's keys, and where they came from. */
export interface ConfigSource {
  keys: Record<string, unknown>;
  /** What its paths are relative to. */
  folder: string;
  /** The preset that its `search_space` is a copy of. */
  preset?: string;
  /** How a message names a key, such as `study.yaml:3: n_trials` or `--trials`. */
  place(path: KeyPath): string;
}

/** No shell expands a `~` in a file, and a folder of that name is never what was meant. */
export function resolvePath(folder: string, path: string): string {
  return resolve(folder, path.replace(/^~(?=$|[/\\])/, homedir));
}

export function sourceFromFile(path: string): ConfigSource {
  const { value, where } = readDocument(path);
  if (!isObject(value)) {
    throw new InputError(`${path}: expected keys and values, such as "model_input: model.onnx".`);
  }
  return {
    keys: value,
    folder: dirname(resolve(path)),
    place: (keyPath) => [where([...keyPath]), keyPath.join(".")].filter(Boolean).join(": "),
  };
}

/** Keys from a program or the command line. `names` are what the user called them. */
export function sourceFromCode(keys: object, names: Record<string, string> = {}): ConfigSource {
  return {
    keys: { ...keys },
    folder: process.cwd(),
    place: ([key, ...rest]) => names[`${key}.${rest[0]}`] ?? [names[key] ?? key, ...rest].join("."),
  };
}

/** The part of a source that lies under one of its keys. */
export function sourceUnder(source: ConfigSource, key: string): ConfigSource {
  return { ...source, keys: source.keys[key] as ConfigSource["keys"], place: (path) => source.place([key, ...path]) };
}
