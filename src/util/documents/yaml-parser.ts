import type * as Yaml from "yaml";
import { messageOf } from "../errors.js";
import { lineAt } from "../text-file.js";
import { type KeyPath, load, MAX_DEPTH, type Parsed, type Refuse, repeatedKey, TOO_DEEP } from "./parser.js";

const MAX_ALIASES = 1000;
const TOO_MANY_ALIASES = `too many aliases: the limit is ${MAX_ALIASES}, counting those inside other aliases.`;

export function parseYaml(text: string, refuse: Refuse): Parsed {
  const yaml: typeof Yaml = load("yaml");
  // `normalize` checks for duplicate keys, because the library's own check takes quadratic time.
  const composer = new yaml.Composer({ merge: true, uniqueKeys: false, logLevel: "error" });
  const documents = [...composer.compose(tokensOf(yaml, text, refuse), true, text.length)];
  const [document] = documents;
  const [problem] = [...document.errors, ...document.warnings.filter(({ code }) => code === "TAG_RESOLVE_FAILED")];
  if (problem) refuse(lineAt(text, problem.pos[0]), `not valid YAML: ${problem.message}.`);
  const second = documents.slice(1).find(({ contents }) => !yaml.isScalar(contents) || contents.value !== null);
  if (second) refuse(lineAt(text, second.range[0]), 'a second YAML document starts here. Remove the "---".');
  normalize(yaml, document, text, refuse);
  try {
    const value: unknown = document.toJS({ maxAliasCount: MAX_ALIASES });
    return { value, lineOf: (keyPath) => lineOf(yaml, document, text, keyPath) };
  } catch (error) {
    return refuse(undefined, /alias count/.test(messageOf(error)) ? TOO_MANY_ALIASES : `${messageOf(error)}.`);
  }
}

/** Drives the parser by hand, to stop at the depth limit before anything recurses. */
function* tokensOf(yaml: typeof Yaml, text: string, refuse: Refuse): Generator<Yaml.CST.Token> {
  const parser = new yaml.Parser();
  for (const lexeme of new yaml.Lexer().lex(text)) {
    yield* parser.next(lexeme);
    // Besides the open collections, the stack holds the document and a scalar.
    if (parser.stack.length > MAX_DEPTH + 2) refuse(lineAt(text, parser.offset), TOO_DEEP);
  }
  yield* parser.end();
}

/** Reads Python's None as null, and checks keys and aliases. */
function normalize(yaml: typeof Yaml, document: Yaml.Document, text: string, refuse: Refuse): void {
  const line = (node: Yaml.Node): number => lineAt(text, node.range?.[0] ?? 0);
  const anchors = new Set<string>();
  let aliases = 0;
  yaml.visit(document, (role, node) => {
    if (yaml.isAlias(node)) {
      if (++aliases > MAX_ALIASES) refuse(line(node), TOO_MANY_ALIASES);
      if (!anchors.has(node.source)) refuse(line(node), `*${node.source} names no anchor. If it is text, quote it.`);
    } else if (yaml.isNode(node) && node.anchor) anchors.add(node.anchor);
    if (yaml.isScalar(node) && role !== "key" && node.type === "PLAIN" && node.value === "None") node.value = null;
    if (!yaml.isMap(node)) return;
    const seen = new Map<string, Yaml.Node>();
    for (const { key } of node.items) {
      if (yaml.isCollection(key)) refuse(line(key), "a key must be a name, not a list or a mapping. Quote it.");
      if (!yaml.isScalar(key) || typeof key.value === "symbol") continue;
      const first = seen.get(String(key.value));
      if (first) refuse(line(key), repeatedKey(String(key.value), line(first)));
      seen.set(String(key.value), key);
    }
  });
}

function lineOf(yaml: typeof Yaml, document: Yaml.Document, text: string, keyPath: KeyPath): number | undefined {
  let node: unknown = document.contents;
  let offset: number | undefined;
  for (const step of keyPath) {
    if (yaml.isAlias(node)) node = node.resolve(document);
    const pair = yaml.isMap(node)
      ? node.items.find(({ key }) => yaml.isScalar(key) && String(key.value) === String(step))
      : undefined;
    const mark = yaml.isSeq(node) ? node.items[Number(step)] : pair?.key;
    if (!yaml.isNode(mark)) break;
    offset = mark.range?.[0];
    node = pair ? pair.value : mark;
  }
  return offset === undefined ? undefined : lineAt(text, offset);
}
