// Reads TOML with two libraries. smol-toml gives the values, and its syntax errors name the line with the mistake.
// It gives no positions of keys, so those come from toml-eslint-parser, which is loaded only when one is asked for.

import type * as Toml from "smol-toml";
import type * as TomlTree from "toml-eslint-parser";
import { isObject } from "../json.js";
import { lineAt } from "../text-file.js";
import { type KeyPath, load, MAX_DEPTH, type Parsed, type Refuse, TOO_DEEP } from "./parser.js";

const LONG_STRING = /"""(?:[^\\]|\\[\s\S])*?(?:"{3,5}|$)|'''[\s\S]*?(?:'{3,5}|$)/;
const STRING_OR_COMMENT = /"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#.*/;
const PYTHON_VALUE = /(?<![\w-])(?:True|False|None|null)(?![\w-]|[ \t]*[=.])/;
const TOKEN = new RegExp(`${LONG_STRING.source}|${STRING_OR_COMMENT.source}|${PYTHON_VALUE.source}|[[\\]{}.,=\n]`, "g");
const PYTHON_WORDS = new Map([
  ["None", '"None"'],
  ["null", '"None"'],
  ["True", "true"],
  ["False", "false"],
]);

export function parseToml(source: string, refuse: Refuse): Parsed {
  const toml: typeof Toml = load("smol-toml");
  const text = withoutPython(source, refuse);
  let lines: KeyLines | undefined;
  const lineOf = (keyPath: KeyPath): number | undefined => {
    lines ??= findKeyLines(text);
    return lineIn(lines, keyPath);
  };
  // TOML has no null, so "None" stands for it. Dates stay text, as in the other formats.
  const plain = (value: unknown, keyPath: KeyPath): unknown => {
    if (keyPath.length > MAX_DEPTH) refuse(lineOf(keyPath), TOO_DEEP);
    if (Array.isArray(value)) return value.map((item, index) => plain(item, [...keyPath, index]));
    if (value instanceof Date) return value.toISOString();
    if (!isObject(value)) return value === "None" ? null : value;
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, plain(item, [...keyPath, key])]));
  };
  try {
    return { value: plain(toml.parse(text), []), lineOf };
  } catch (error) {
    if (!(error instanceof toml.TomlError)) throw error;
    const problem = error.message.split("\n")[0].replace(/^Invalid TOML document: /, "");
    const found = source.split("\n")[error.line - 1]?.trim().slice(0, 60);
    return refuse(error.line, `not valid TOML: ${problem}${found ? `, in: ${found}` : "."}`);
  }
}

/** Rewrites Python's constants as TOML, line for line, and limits brackets and dotted keys before parsing. */
function withoutPython(text: string, refuse: Refuse): string {
  let [depth, dots, isValue] = [0, 0, false];
  return text.replace(TOKEN, (token, offset: number) => {
    if (token === "]" || token === "}") depth = Math.max(0, depth - 1);
    if ((token === "[" || token === "{") && ++depth > MAX_DEPTH) refuse(lineAt(text, offset), TOO_DEEP);
    if (token === "," || token === "\n") dots = 0;
    if (token === "." && ++dots > MAX_DEPTH) refuse(lineAt(text, offset), TOO_DEEP);
    if (token === "=" || (token === "\n" && depth === 0)) isValue = token === "=";
    return (isValue && PYTHON_WORDS.get(token)) || token;
  });
}

/** The line where a key or an array item first appears, and the same for everything inside it. */
interface KeyLines {
  line?: number;
  children: Map<string, KeyLines>;
}

function findKeyLines(text: string): KeyLines {
  const toml: typeof TomlTree = load("toml-eslint-parser");
  const visit = (parent: KeyLines, node: TomlTree.AST.TOMLNode): void => {
    const enter = (keyPath: KeyPath, line = node.loc.start.line): KeyLines =>
      keyPath.map(String).reduce((outer, key) => {
        const inner = outer.children.get(key) ?? { line, children: new Map() };
        outer.children.set(key, inner);
        return inner;
      }, parent);
    if (node.type === "TOMLKeyValue") visit(enter(toml.getStaticTOMLValue(node.key)), node.value);
    else if (node.type === "TOMLArray") {
      for (const [index, item] of node.elements.entries()) visit(enter([index], item.loc.start.line), item);
    } else if ("body" in node) {
      const table = node.type === "TOMLTable" ? enter(node.resolvedKey) : parent;
      for (const child of node.body) visit(table, child);
    }
  };
  const root: KeyLines = { children: new Map() };
  try {
    visit(root, toml.parseTOML(text, { tomlVersion: "1.1" }));
  } catch {
    // This parser fails on a few files that smol-toml reads, such as those with huge strings. They get no line numbers.
  }
  return root;
}

function lineIn({ line, children }: KeyLines, [key, ...rest]: KeyPath): number | undefined {
  const child = key === undefined ? undefined : children.get(String(key));
  return child ? lineIn(child, rest) : line;
}
