import { homedir } from "node:os";
import { dirname, resolve } from "node:path";
import { readDocument } from "../util/documents/document.js";
import { InputError } from "../util/errors.js";
import { isObject } from "../util/json.js";

/** Some of a study's keys, and where they came from. */
export interface ConfigSource {
  keys: Record<string, unknown>;
  /** The folder that paths in `keys` are relative to. */
  folder: string;
  /** The file that `keys` were read from, if any. */
  file?: string;
  /** The name of the preset, if `keys.search_space` is a stored copy of one. */
  preset?: string;
  /** Names a key for a message, such as `study.yaml:3: n_trials` or `--trials`. */
  place(path: readonly (string | number)[]): string;
}

/** Makes a path absolute. A leading `~` is expanded here, because no shell expands it inside a study file. */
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
    file: resolve(path),
    folder: dirname(resolve(path)),
    place: (keyPath) => [where([...keyPath]), keyPath.join(".")].filter(Boolean).join(": "),
  };
}

/** Wraps keys from a program or the command line. `names` maps a key to the user's name for it, such as a flag. */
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
