import fc from "fast-check";
import { stringify as toToml } from "smol-toml";
import { describe, expect, it } from "vitest";
import { stringify as toYaml } from "yaml";
import { readDocument } from "../../src/util/documents/document.js";
import { InputError } from "../../src/util/errors.js";
import { fileWith, range } from "../support/data.js";

const read = (format: string, content: string | Uint8Array) => readDocument(fileWith(`study.${format}`, content));

const study = { model: "modèle #1.onnx", space: { rate: [1e-6, 0.1], cle: [null, "True"], on: true } };
const TYPED = {
  yaml:
    '# A study\nmodel: "modèle #1.onnx"\nspace:\n  rate: [1e-6, .1]\n' +
    '  cle:\n    - None\n    - "True"\n  on: True\n',
  json:
    `{ // A study\n"model": 'modèle #1.onnx',\n"space": { /* Python */\n` +
    `"rate": [1e-6, 0.1,],\n"cle": [\nNone,\n"True"],\n"on": True, # yes\n},}`,
  toml: '# A study\nmodel = "modèle #1.onnx"\n[space]\nrate = [1e-6, 0.1]\ncle = [\n  None,\n  "True"]\non = True\n',
};

describe.each(Object.entries(TYPED))("%s as people type it", (format, text) => {
  it.each([
    ["as it is", text],
    ["with a byte-order mark", `\uFEFF${text}`],
    ["with CRLF", text.replaceAll("\n", "\r\n")],
    ["in UTF-16", Buffer.from(`\uFEFF${text}`, "utf16le")],
    ["in UTF-16BE with no mark", Buffer.from(text, "utf16le").swap16()],
  ])("gives the study and its lines %s", (_, content) => {
    const { value, where } = read(format.toUpperCase(), content);
    expect(value).toEqual(study);
    const paths = [["model"], ["space", "absent"], ["space", "rate", 1], ["space", "cle", 1], ["space", "on"]];
    expect(paths.map((path) => Number(where(path).split(":").at(-1)))).toEqual([2, 3, 4, 7, 8]);
  });

  it("gives a value or a message with the file and line, however it is edited", () => {
    const insert = fc.string({ unit: fc.constantFrom(..."[]{}:,=\"'#*&!-\\\n\t a1"), maxLength: 3 });
    const property = fc.property(fc.nat(text.length), fc.nat(4), insert, (at, cut, typed) => {
      try {
        expect(read(format, text.slice(0, at) + typed + text.slice(at + cut)).where(["space", "cle", 1])).toMatch(
          /study/,
        );
      } catch (error) {
        expect(error).toBeInstanceOf(InputError);
        expect(String(error)).toMatch(/study\.\w+:\d+: /);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });
});

it("reads back whatever the formats' own writers write", () => {
  const text = fc.string({ unit: fc.constantFrom(..."a é#'\"\\[]{}=:,\n", "True", "//", "/*", "null") });
  const { table } = fc.letrec((tie) => ({
    table: fc.dictionary(text, tie("value"), { maxKeys: 3, noNullPrototype: true }),
    value: fc.oneof(
      { maxDepth: 3 },
      text,
      fc.boolean(),
      fc.integer().map((each) => each / 8),
      fc.array(tie("value"), { maxLength: 3 }),
      tie("table"),
    ),
  }));
  const property = fc.property(table, (value) => {
    const texts = { json: JSON.stringify(value), yaml: toYaml(value), toml: toToml(value) };
    for (const [format, content] of Object.entries(texts)) expect(read(format, content).value).toEqual(value);
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});

it("follows YAML's aliases and merges, and TOML's lists of tables", () => {
  expect(read("yaml", "a: &base {x: 1}\nb: {<<: *base, y: 2}").value).toEqual({ a: { x: 1 }, b: { x: 1, y: 2 } });
  expect(read("toml", "[[rule]]\nx = 1\n[[rule]]\nx = 2").where(["rule", 1, "x"])).toMatch(/study\.toml:4$/);
});

it("reads Python's words in TOML as values, but not in keys or strings", () => {
  const { value, where } = read("toml", 'None = null\nnull = [False, "True"]\n[True]\nTrue.x = True');
  expect(value).toEqual({ None: null, null: [false, "True"], True: { True: { x: true } } });
  expect(where(["True", "True", "x"])).toMatch(/study\.toml:4$/);
});

it.each([
  ["toml", "a =\nb = 1", /:1: not valid TOML/],
  ["yaml", "a: 1\nb: 2\na: 3", /:3: duplicate key "a", first given on line 1/],
  ["json", '{"a": 1,\n"a": 2}', /:2: duplicate key "a"/],
  ["toml", "a = 1\na = 2", /:2: not valid TOML/],
  ["yaml", "a:\n  b:\n\tc: 1", /:3: not valid YAML: Tabs/],
  ["yaml", "a: 1\nexclude: *conv", /:2: \*conv names no anchor/],
  ["yaml", "a: 1\n---\nb: 2", /:2: a second YAML document/],
  ["yaml", "a: !!python/object:os.system x", /:1: not valid YAML/],
  ["json", '{\n"a": "C:\\models"}', /:2: not valid JSON: a lone backslash/],
  ["json", '{"a": 1\n"b": 2}', /:2: not valid JSON: comma expected/],
  ["yaml", "a:\u202F1\nb: 2", /:1: .*non-breaking/],
  ["yaml", "```yaml\na: 1", /:1: .*Markdown fence/],
  ["toml", "a = “b”", /:1: .*curly quotes/],
  ["ini", "a = 1", /can't tell the format/],
])("refuses the %s %j", (format, text, message) => {
  expect(() => read(format, text)).toThrow(message);
});

describe("limits", () => {
  const bomb = range(30).map((at) => `a${at + 1}: &a${at + 1} [${Array(9).fill(`*a${at}`)}]`);
  it.each(
    [
      ["json", "[".repeat(500_000), /:1: nested too deeply: the limit is 64/],
      ["yaml", "[".repeat(500_000), /:1: nested too deeply/],
      ["yaml", "- ".repeat(500_000), /:1: nested too deeply/],
      ["toml", `a = ${"[".repeat(500_000)}`, /:1: nested too deeply/],
      ["toml", `[${"a.".repeat(400_000)}a]`, /:1: nested too deeply/],
      ["yaml", `a0: &a0 [x]\n${bomb.join("\n")}`, /too many aliases|aliases expand/],
      ["yaml", `a0: &a0 []\n${bomb.join("\n")}`, /too many aliases|aliases expand/],
      ["yaml", `a0: &a0 {}\n${bomb.join("\n").replace(/\[.*\]/g, "{<<: $&}")}`, /too many aliases|aliases expand/],
      ["yaml", "a: &a [*a]", /nested too deeply|aliases/],
      ["yaml", `# ${"x".repeat(2 ** 20)}`, /too large.*limit is 1048576/],
    ].map(([format, text, message]) => ({ format: String(format), text: String(text), message })),
  )("refuses $format past them (case %#)", ({ format, text, message }) => {
    expect(() => read(format, text)).toThrow(message);
  });

  it("allows nesting up to the limit", () => {
    const nested = `${"[".repeat(64)}${"]".repeat(64)}`;
    for (const format of ["json", "yaml"]) expect(JSON.stringify(read(format, nested).value)).toBe(nested);
  });
});
