import type * as Toml from "smol-toml";
import { isObject } from "../json.js";
import { lineAt } from "../text-file.js";
import { type KeyPath, load, MOST_DEPTH, type Parsed, type Refuse, TOO_DEEP } from "./parser.js";

const LONG_STRING = /"""(?:[^\\]|\\[\s\S])*?(?:"{3,5}|$)|'''[\s\S]*?(?:'{3,5}|$)/;
const SHORT_TOKEN = /"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'?|#.*|[\w+:-]+|[[\]{}=,\n]/;
const TOKEN = new RegExp(`${LONG_STRING.source}|${SHORT_TOKEN.source}`, "g");
const PYTHON_WORDS = new Map([
  ["None", '"None"'],
  ["null", '"None"'],
  ["True", "true"],
  ["False", "false"],
]);

export function parseToml(text: string, refuse: Refuse): Parsed {
  const toml: typeof Toml = load("smol-toml");
  const outline = new Outline();
  const rewritten = text.replace(TOKEN, (token, offset: number) => {
    const isValue = outline.read(token, offset);
    if (outline.depth > MOST_DEPTH) refuse(lineAt(text, offset), TOO_DEEP);
    return (isValue && PYTHON_WORDS.get(token)) || token;
  });
  const lineOf = (keyPath: KeyPath): number | undefined => {
    const offset = outline.offsetOf(keyPath);
    return offset === undefined ? undefined : lineAt(text, offset);
  };
  try {
    return { value: withNulls(toml.parse(rewritten)), lineOf };
  } catch (error) {
    if (!(error instanceof toml.TomlError)) throw error;
    const problem = error.message.split("\n")[0].replace(/^Invalid TOML document: /, "");
    const found = text.split("\n")[error.line - 1]?.trim().slice(0, 60);
    return refuse(error.line, `not valid TOML: ${problem}${found ? `, in: ${found}` : "."}`);
  }
}

/** TOML has no null, so "None" stands for it. Dates stay text, as in the other formats. */
function withNulls(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withNulls);
  if (value instanceof Date) return value.toISOString();
  if (isObject(value)) return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, withNulls(item)]));
  return value === "None" ? null : value;
}

interface Place {
  offset: number;
  depth: number;
  children: Map<string, Place>;
  /** How many items so far, if this is an array. */
  items?: number;
}

/** Follows the tokens to learn where each key is, which the parser doesn't tell. It leaves syntax to the parser. */
class Outline {
  private readonly root: Place = { offset: 0, depth: 0, children: new Map() };
  private table = this.root;
  private current = this.root;
  /** The arrays and inline tables that we are inside. */
  private readonly open: Place[] = [];
  private expecting: "key" | "header" | "list header" | "value" | "separator" = "key";

  get depth(): number {
    return Math.max(this.current.depth, this.open.length);
  }

  offsetOf(keyPath: KeyPath): number | undefined {
    let place = this.root;
    for (const step of keyPath) {
      const child = place.children.get(String(step));
      if (!child) break;
      place = child;
    }
    return place === this.root ? undefined : place.offset;
  }

  /** Returns whether the token starts a value. */
  read(token: string, offset: number): boolean {
    if (token.startsWith("#")) return false;
    if (token === "\n" || token === ",") {
      if (token === "," || !this.open.length) this.startEntry();
    } else if (this.expecting.endsWith("header")) this.readHeader(token, offset);
    else if (token === "]" || token === "}") {
      this.open.pop();
      this.expecting = "separator";
    } else if (this.expecting === "key") this.readKey(token, offset);
    else if (this.expecting === "value") {
      this.readValue(token, offset);
      return true;
    }
    return false;
  }

  private startEntry(): void {
    this.current = this.open.at(-1) ?? this.table;
    this.expecting = this.open.at(-1)?.items === undefined ? "key" : "value";
  }

  private readKey(token: string, offset: number): void {
    if (token === "=") this.expecting = "value";
    else if (token === "[") {
      this.expecting = "header";
      this.current = this.root;
    } else this.enter(token.replace(/^["']|["']$/g, ""), offset);
  }

  private readHeader(token: string, offset: number): void {
    const { items } = this.current;
    if (token === "[") this.expecting = "list header";
    else if (token === "]") {
      if (this.expecting === "list header") this.enterItem(offset);
      this.table = this.current;
      this.expecting = "separator";
    } else {
      if (items) this.enter(String(items - 1), offset);
      this.readKey(token, offset);
    }
  }

  private readValue(token: string, offset: number): void {
    if (this.open.at(-1)?.items !== undefined) this.enterItem(offset);
    this.expecting = "separator";
    if (token !== "[" && token !== "{") return;
    if (token === "[") this.current.items = 0;
    this.open.push(this.current);
    this.startEntry();
  }

  private enterItem(offset: number): void {
    const index = this.current.items ?? 0;
    this.current.items = index + 1;
    this.enter(String(index), offset);
  }

  private enter(key: string, offset: number): void {
    const child = this.current.children.get(key) ?? { offset, depth: this.current.depth + 1, children: new Map() };
    this.current.children.set(key, child);
    this.current = child;
  }
}
