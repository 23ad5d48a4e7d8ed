// Reads the dict that a Python file assigns to a name, as in Quark's `base_config = {…}`. Nothing in the file is run.

import { lineAt } from "../text-file.js";
import { parseJson } from "./json-parser.js";
import type { Parsed, Refuse } from "./parser.js";

const LONG_STRING = /"""(?:[^\\]|\\[\s\S])*?(?:"""|$)|'''(?:[^\\]|\\[\s\S])*?(?:'''|$)/;
const STRING = /[rR]?(?:"(?:[^"\\\n]|\\.)*"?|'(?:[^'\\\n]|\\.)*'?)/;
const NUMBER = /(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?/;
const FRACTION = `${NUMBER.source}(?: */ *${NUMBER.source})?`;
const TOKEN = new RegExp(`#.*|${LONG_STRING.source}|${STRING.source}|${FRACTION}|\\w+|\\S`, "g");
const CONSTANT = /^(True|False|None|true|false|null)$/;

interface Token {
  text: string;
  offset: number;
}

/** A dict outside any bracket: the name that it is assigned to, and the indices of its first and last tokens. */
interface Dict {
  name?: string;
  first: number;
  last: number;
}

/** Whether the text begins like `config = {"key":`, which no other format does. */
export function startsWithAssignedDict(text: string): boolean {
  const code = text.replace(/^[ \t]*(#|import |from \S+ import ).*/gm, "").trimStart();
  return /^\w+(?: *: *\w+)? *= *\{\s*(?:#.*\n\s*)?["'][^"'\n]*["']\s*:/.test(code);
}

function findDicts(source: string, tokens: Token[]): Dict[] {
  const dicts: Dict[] = [];
  let depth = 0;
  let open: Dict | undefined;
  for (const [at, { text, offset }] of tokens.entries()) {
    if (text === "{" && depth === 0 && (at === 0 || tokens[at - 1].text === "=")) {
      const before = at === 0 ? offset : tokens[at - 1].offset;
      const target = source.slice(source.lastIndexOf("\n", before) + 1, before);
      const name = /^\s*(\w+)\s*(?::.*)?$/.exec(target)?.[1];
      open = name || at === 0 ? { name, first: at, last: tokens.length - 1 } : undefined;
      if (open) dicts.push(open);
    }
    if (/^[[{(]$/.test(text)) depth++;
    if (/^[\]})]$/.test(text) && --depth === 0 && open) [open.last, open] = [at, undefined];
  }
  return dicts;
}

/** Finds a later statement that changes the dict, which reading the literal alone would miss. */
function findChange(tokens: Token[], { name, last }: Dict): Token | undefined {
  const shapeFrom = (at: number): string =>
    tokens
      .slice(at, at + 32)
      .map(({ text }) => (text.length > 1 && /["']$/.test(text) ? "key" : text))
      .join("");
  const change = /^(?:\[[^\]]*\])*(?:[-+*/|]?=(?!=)|\.(?:update|pop|setdefault|append|extend|remove|clear)\()/;
  const isArgument = (at: number): boolean => /^[(,.]$/.test(tokens[at - 1].text);
  return tokens.find(({ text }, at) => at > last && text === name && !isArgument(at) && change.test(shapeFrom(at + 1)));
}

/** Writes the literals that JSON spells otherwise. A fraction stays text, as `scale` takes it. */
function asJson(text: string): string {
  if (/^[rR](["']).*\1$/.test(text)) return JSON.stringify(text.slice(2, -1));
  if (!/^\.?\d/.test(text)) return text;
  const numbers = text.split("/").map((part) => Number(part.replaceAll("_", "")));
  return numbers.length > 1 ? `"${numbers.join("/")}"` : String(numbers[0]);
}

export function parsePython(source: string, refuse: Refuse): Parsed {
  const tokens = [...source.matchAll(TOKEN)]
    .map(({ 0: text, index: offset }) => ({ text, offset }))
    .filter(({ text }) => !text.startsWith("#"));
  const lineOf = ({ offset }: Token): number => lineAt(source, offset);
  const all = findDicts(source, tokens);
  const studies = all.filter(({ first, last }) =>
    tokens.slice(first, last).some(({ text }) => /^["'](search_space|model_input)["']$/.test(text)),
  );
  const [dict, second] = studies.length > 0 ? studies : all;
  if (!dict) refuse(undefined, "found no dict, such as base_config = {…}. The file is read, and never run.");
  if (second) refuse(lineOf(tokens[second.first]), "a second dict starts here. Keep one in the file.");
  const change = findChange(tokens, dict);
  if (change) {
    refuse(lineOf(change), `this changes ${dict.name}, but the file is never run. Write the value in the dict itself.`);
  }
  const literal = tokens.slice(dict.first, dict.last + 1);
  const code = literal.find(({ text }) => /^[A-Za-z_]\w*$/.test(text) && !CONSTANT.test(text));
  if (code) {
    refuse(lineOf(code), `${code.text} is code, and the file is never run. Write a value, such as a path in quotes.`);
  }
  // Every token stays on its line, so that messages name the right one.
  let end = 0;
  const pieces = literal.map(({ text, offset }) => {
    const gap = source.slice(end, offset).replace(/[^\n]+/g, " ");
    end = offset + text.length;
    return gap + asJson(text);
  });
  return parseJson(pieces.join(""), refuse);
}
