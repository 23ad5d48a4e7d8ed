// Reads JSON with comments and trailing commas, and also a dict as Python prints it.

import type * as Jsonc from "jsonc-parser";
import { lineAt } from "../text-file.js";
import { type KeyPath, load, MAX_DEPTH, type Parsed, type Refuse, repeatedKey, TOO_DEEP } from "./parser.js";

const TOKEN = /"(?:[^"\\\n]|\\.)*"?|'(?:[^'\\\n]|\\.)*'?|\/\/.*|#.*|\/\*[\s\S]*?(?:\*\/|$)|\w+|[[\]{}(),]/g;
const PYTHON_WORDS = new Map([
  ["None", "null"],
  ["True", "true"],
  ["False", "false"],
]);
const ADVICE = new Map([
  ["InvalidSymbol", "unexpected text (names and strings need straight quotes)"],
  ["InvalidEscapeCharacter", "a lone backslash in a string (write \\\\, or / in a path)"],
  ["UnexpectedEndOfString", "a string has no closing quote"],
]);

export function parseJson(source: string, refuse: Refuse): Parsed {
  const jsonc: typeof Jsonc = load("jsonc-parser");
  const text = withoutPython(source, refuse);
  const errors: Jsonc.ParseError[] = [];
  const root = jsonc.parseTree(text, errors, { allowTrailingComma: true, allowEmptyContent: true });
  if (errors.length) {
    const [{ error, offset, length }] = errors;
    const code = jsonc.printParseErrorCode(error);
    const problem = ADVICE.get(code) ?? code.replace(/\B[A-Z]/g, " $&").toLowerCase();
    const found = length ? text.slice(offset, offset + Math.min(length, 40)) : "the end of the file";
    refuse(lineAt(text, offset), `not valid JSON: ${problem}, at ${found}`);
  }
  return { value: root ? toValue(root, text, refuse) : null, lineOf: (keyPath) => lineOf(root, text, keyPath) };
}

/** What each round bracket becomes, by its offset: a square one for a tuple, and a space if it only groups a value. */
function tupleBrackets(text: string): Map<number, string> {
  const brackets = new Map<number, string>();
  const open: { token: string; index: number; hasComma?: boolean }[] = [];
  for (const { 0: token, index } of text.matchAll(TOKEN)) {
    const inner = open.at(-1);
    if (/^[[{(]$/.test(token)) open.push({ token, index });
    else if (token === "," && inner) inner.hasComma = true;
    else if (/^[\]})]$/.test(token)) open.pop();
    if (token !== ")" || inner?.token !== "(") continue;
    const isTuple = inner.hasComma || index === inner.index + 1;
    brackets.set(inner.index, isTuple ? "[" : " ").set(index, isTuple ? "]" : " ");
  }
  return brackets;
}

/** Rewrites what Python prints as JSON, line for line, and checks the depth before the parser recurses. */
function withoutPython(text: string, refuse: Refuse): string {
  let depth = 0;
  const tuples = tupleBrackets(text);
  return text.replace(TOKEN, (found, offset: number) => {
    const token = tuples.get(offset) ?? found;
    if (token === "]" || token === "}") depth = Math.max(0, depth - 1);
    if ((token === "[" || token === "{") && ++depth > MAX_DEPTH) refuse(lineAt(text, offset), TOO_DEEP);
    if (token.startsWith("#")) return "";
    if (!/^'.*'$/.test(token)) return PYTHON_WORDS.get(token) ?? token;
    const requote = (part: string): string => (part === "\\'" ? "'" : part === '"' ? '\\"' : part);
    return `"${token.slice(1, -1).replace(/\\.|"/g, requote)}"`;
  });
}

function toValue(node: Jsonc.Node, text: string, refuse: Refuse): unknown {
  const children = node.children ?? [];
  if (node.type === "array") return children.map((child) => toValue(child, text, refuse));
  if (node.type !== "object") return node.value;
  const seen = new Map<string, number>();
  return Object.fromEntries(
    children.map(({ children: [key, value] = [] }) => {
      const first = seen.get(key.value);
      if (first !== undefined) refuse(lineAt(text, key.offset), repeatedKey(key.value, lineAt(text, first)));
      seen.set(key.value, key.offset);
      return [key.value, toValue(value, text, refuse)];
    }),
  );
}

function lineOf(root: Jsonc.Node | undefined, text: string, keyPath: KeyPath): number | undefined {
  let node = root;
  let offset: number | undefined;
  for (const step of keyPath) {
    const child =
      node?.type === "array"
        ? node.children?.[Number(step)]
        : node?.children?.find(({ children }) => children?.[0].value === String(step));
    if (!child) break;
    offset = child.offset;
    node = child.type === "property" ? child.children?.[1] : child;
  }
  return offset === undefined ? undefined : lineAt(text, offset);
}
