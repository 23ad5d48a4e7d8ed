// Reads the `classes` key: a list of names, a text file with one a line, or JSON such as Hugging Face's config.json.

import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Graph } from "../onnx/graph.js";
import { readDocument } from "../util/documents/document.js";
import { InputError, messageOf } from "../util/errors.js";
import { isObject } from "../util/json.js";
import { readText } from "../util/text-file.js";
import { ClassNames, type ModelClasses } from "./core/class-names.js";

const MAX_BYTES = 2 ** 24;
const MAX_CLASSES = 2 ** 20;

/** Reads the `given` class names, or else those of a config.json beside the model. `place` names the key. */
export function classesOf(
  model: { path: string; graph: Graph },
  given: string | readonly string[] | undefined,
  place: string,
): ModelClasses {
  const classCount = classCountOf(model.graph);
  if (given === undefined) return { classCount, classes: besideModel(model.path, classCount) };
  try {
    const classes = typeof given === "string" ? new ClassNames(readNames(given), given) : new ClassNames(given, place);
    return { classCount, classes };
  } catch (error) {
    throw error instanceof InputError ? new InputError(`${place}: ${error.message}`, { cause: error }) : error;
  }
}

function classCountOf({ outputs: [first] }: Graph): number | undefined {
  if (!first?.type?.includes("float") || !first.shape) return undefined;
  const sizes = first.shape.slice(first.shape.length > 1 ? 1 : 0).filter((size) => size !== 1);
  return sizes.length === 1 && typeof sizes[0] === "number" ? sizes[0] : undefined;
}

/** The user did not name this file, so it is ignored if it is unreadable or describes another model. */
function besideModel(modelPath: string, classCount: number | undefined): ClassNames | undefined {
  const folder = dirname(modelPath);
  // Hugging Face repositories keep their ONNX files in a subfolder.
  const folders = /(^|[/\\])onnx$/.test(folder) ? [folder, dirname(folder)] : [folder];
  const path = folders.map((each) => join(each, "config.json")).find(existsSync);
  if (!path) return undefined;
  try {
    const names = readNames(path);
    const arePlaceholders = names.every((name, at) => name === `LABEL_${at}`);
    const fits = names.length === (classCount ?? names.length);
    return fits && !arePlaceholders ? new ClassNames(names, path, false) : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

function readNames(path: string): string[] {
  const text = readText(path, MAX_BYTES);
  const isDocument = /\.(jsonc?|ya?ml)$/i.test(path);
  const names = isDocument ? namesInDocument(parseDocument(path, text)) : namesInLines(text);
  if (names && names.length > 1) return names;
  const expected = isDocument ? "a list of names, or an id2label table" : "a name on each line";
  throw new InputError(`${path} doesn't list two or more classes. It should hold ${expected}.`);
}

function parseDocument(path: string, text: string): unknown {
  // JSON.parse comes first, since a config.json may be larger than a study file may, and may repeat a key.
  try {
    return JSON.parse(text);
  } catch (error) {
    if (error instanceof SyntaxError) return readDocument(path).value;
    throw new InputError(`${path}: ${messageOf(error)}`);
  }
}

/** Reads a list, a table from numbers to names or from names to numbers, or a document that has one of these. */
function namesInDocument(value: unknown): string[] | undefined {
  if (Array.isArray(value)) return value.some(isObject) ? undefined : value.map(String);
  if (!isObject(value)) return undefined;
  const inner = value.id2label ?? value.label2id ?? value.label_names ?? value.names ?? value.classes ?? value.labels;
  if (typeof inner === "object") return namesInDocument(inner);
  const entries = Object.entries(value);
  // Keras's imagenet_class_index.json gives each class as [synset id, name].
  const byNumber = entries.map(([key, name]): Numbered => [Number(key), [name].flat().join(" ")]);
  return inOrder(byNumber) ?? inOrder(entries.map(([name, number]) => [number, name]));
}

/** Reads a name a line. The lines may all start with their numbers, as in `0 cat`, `0,cat` or `0: 'cat',`. */
function namesInLines(text: string): string[] {
  const lines = text
    .trim()
    .split("\n")
    .map((line) => line.trim());
  const numbered = lines.map((line): Numbered => {
    const [, number, , name] = /^\{?(\d+)[\s:,]+(["']?)(.+?)\2[,}]?$/.exec(line) ?? [];
    return [Number(number), name];
  });
  return inOrder(numbered) ?? lines.filter(Boolean);
}

type Numbered = [number: unknown, name: string];

/** Puts each name at its number. Returns undefined unless the numbers differ and start from 0. */
function inOrder(entries: Numbered[]): string[] | undefined {
  const names = new Map(entries);
  const numbers = [...names.keys()].filter((key): key is number => Number.isInteger(key) && Number(key) >= 0);
  const last = numbers.reduce((most, number) => Math.max(most, number), 0);
  if (numbers.length < entries.length || !names.has(0) || last >= MAX_CLASSES) return undefined;
  return Array.from({ length: last + 1 }, (_, number) => names.get(number) ?? "");
}
