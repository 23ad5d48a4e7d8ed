import { extname } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { InputError } from "../errors.js";
import { readText } from "../text-file.js";
import { parseJson } from "./json-parser.js";
import { type KeyPath, MAX_DEPTH, type Parsed, type Refuse, TOO_DEEP } from "./parser.js";
import { parsePython, startsWithAssignedDict } from "./python-parser.js";
import { parseToml } from "./toml-parser.js";
import { parseYaml } from "./yaml-parser.js";

interface Document {
  /** The content as plain data. An empty file gives null in YAML and JSON, and `{}` in TOML. */
  value: unknown;
  /** Locates a key, as in "study.yaml:12". A missing key gets its nearest parent's line, or else just the file. */
  where(keyPath: KeyPath): string;
}

const PARSERS = new Map<string, (text: string, refuse: Refuse) => Parsed>([
  [".yaml", parseYaml],
  [".yml", parseYaml],
  [".json", parseJson],
  [".jsonc", parseJson],
  [".toml", parseToml],
  [".py", parsePython],
]);

/** Characters that come along with text pasted from a web page or a chat. The parsers' messages don't name them. */
const PASTED: [sign: RegExp, advice: string][] = [
  [/^```/, "a Markdown fence: remove it"],
  [/[\u00A0\u200B\u202F\u3000]/, "a non-breaking or invisible space: type it again"],
  [/[“”‘’]/, "curly quotes: use straight ones"],
];

const BACKSLASH_ADVICE = " (For a Windows path, use single quotes, or write / in place of each backslash.)";

const TAB_WIDTHS = [2, 4, 8];
const MAX_BYTES = 2 ** 20;
const MAX_VALUES = 1_000_000;

/** Blanks the lines of a Markdown fence around the whole text. */
function withoutFence(text: string): string {
  return text.replace(/^(\s*)```[\w ]*(\n[\s\S]*\n)```\s*$/, "$1$2");
}

/** Replaces non-breaking spaces beside punctuation, and tabs that indent. */
function withPlainSpaces(text: string, tabWidth: number): string {
  const spaced = text.replace(/(?<=^|[:=,[{-])[ \u00A0]+|\u00A0(?==)/gm, (gap) => " ".repeat(gap.length));
  return spaced.replace(/^[ \t]+/gm, (indent) => indent.replaceAll("\t", " ".repeat(tabWidth)));
}

/** Reads YAML, JSON, TOML or a Python dict, by the file's extension, as people type them. */
export function readDocument(path: string): Document {
  const placeOf = (line: number | undefined): string => (line === undefined ? path : `${path}:${line}`);
  const text = readText(path, MAX_BYTES);
  const refuse: Refuse = (line, problem) => {
    const pasted = PASTED.find(([sign]) => line !== undefined && sign.test(text.split("\n", line).at(-1) ?? ""));
    const advice = pasted ? ` (This line has ${pasted[1]}.)` : /\bescape\b/i.test(problem) ? BACKSLASH_ADVICE : "";
    throw new InputError(`${placeOf(line)}: ${problem}${advice}`);
  };
  const parserByName = PARSERS.get(extname(path).toLowerCase());
  const parse = (source: string): Parsed => {
    const parser =
      (startsWithAssignedDict(source) ? parsePython : parserByName) ??
      refuse(undefined, `can't tell the format from the name. End it with one of ${[...PARSERS.keys()].join(", ")}.`);
    return parser(source, refuse);
  };
  let parsed: Parsed;
  try {
    parsed = parse(withoutFence(text).replace(/^[ \u00A0]+/gm, (indent) => " ".repeat(indent.length)));
  } catch (error) {
    // These repairs could change a string, so they are made only to a file that can't be read as it is.
    if (!(error instanceof InputError)) throw error;
    const readings = TAB_WIDTHS.flatMap((width) => {
      try {
        return [parse(withPlainSpaces(withoutFence(text), width))];
      } catch {
        return [];
      }
    });
    if (readings.length === 0) throw error;
    for (const { value } of readings) checkExpansion(value, refuse);
    // A tab among spaces is ambiguous if its width decides what a key belongs to.
    if (readings.some(({ value }) => !isDeepStrictEqual(value, readings[0].value))) throw error;
    [parsed] = readings;
  }
  const { value, lineOf } = parsed;
  checkExpansion(value, refuse);
  return { value, where: (keyPath) => placeOf(lineOf(keyPath)) };
}

/** Limits size and depth, because YAML aliases can make a short file stand for a huge or endless value. */
function checkExpansion(root: unknown, refuse: Refuse): void {
  let values = 0;
  const visit = (value: unknown, depth: number): void => {
    if (++values > MAX_VALUES) refuse(undefined, `its aliases expand past the limit of ${MAX_VALUES} values.`);
    if (typeof value !== "object" || value === null) return;
    if (depth > MAX_DEPTH) refuse(undefined, TOO_DEEP);
    for (const item of Object.values(value)) visit(item, depth + 1);
  };
  visit(root, 1);
}
