import { extname } from "node:path";
import { InputError } from "../errors.js";
import { readText } from "../text-file.js";
import { parseJson } from "./json-parser.js";
import { type KeyPath, MAX_DEPTH, type Parsed, type Refuse, TOO_DEEP } from "./parser.js";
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
]);

/** Characters that come along with text pasted from a web page or a chat. The parsers' messages don't name them. */
const PASTED: [sign: RegExp, advice: string][] = [
  [/^```/, "a Markdown fence: remove it"],
  [/[\u00A0\u200B\u202F\u3000]/, "a non-breaking or invisible space: type it again"],
  [/[“”‘’]/, "curly quotes: use straight ones"],
];

const MAX_BYTES = 2 ** 20;
const MAX_VALUES = 1_000_000;

/** Reads YAML, JSON or TOML, by the file's extension, as people type them. */
export function readDocument(path: string): Document {
  const placeOf = (line: number | undefined): string => (line === undefined ? path : `${path}:${line}`);
  const text = readText(path, MAX_BYTES);
  const refuse: Refuse = (line, problem) => {
    const pasted = PASTED.find(([sign]) => line !== undefined && sign.test(text.split("\n", line).at(-1) ?? ""));
    throw new InputError(`${placeOf(line)}: ${problem}${pasted ? ` (This line has ${pasted[1]}.)` : ""}`);
  };
  const parse =
    PARSERS.get(extname(path).toLowerCase()) ??
    refuse(undefined, `can't tell the format from the name. End it with one of ${[...PARSERS.keys()].join(", ")}.`);
  const { value, lineOf } = parse(text, refuse);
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
