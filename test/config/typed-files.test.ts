import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { sourceFromFlags } from "../../src/cli/flags/flag-sources.js";
import { resolveConfig } from "../../src/config/config.js";
import { sourceFromFile } from "../../src/config/config-source.js";
import { scratchFolder } from "../support/scratch.js";

const REQUIRED = { model_input: "m.onnx", calib_data: "c.npz" };

function read(name: string, content: string | Buffer) {
  const path = join(scratchFolder(), name);
  writeFileSync(path, content);
  return resolveConfig([sourceFromFlags({}, REQUIRED), sourceFromFile(path)]);
}

const DICT = `base_config = {  # it's Quark's
    "search_space": {
        "weight": ["Int8", 'int16', "BF16"],
        "weight_params": {"symmetric": (True,), "only_if": "weight"},
        "exclude": [None],
    },
    "preprocess": {"scale": 1 / 4, "mean": (.5, 1., 1e-1)},
    "n_trials": (1_0),
    "study_name": r"a\\n (b)",
    "search_evaluator": None,
}
`;
const SCRIPT = `"""Don't run {this}."""\nimport os\nother = {"a": 1}\n${DICT}os.remove(__file__)\nrun(base_config)\n`;

test.each([
  ["study.py", SCRIPT],
  ["study.json", DICT],
  ["study.yaml", `\`\`\`python\n${DICT}\`\`\`\n`],
  ["study.toml", DICT],
])("a Python dict is read from %s", (name, content) => {
  expect(read(name, content)).toMatchObject({
    search_space: { weight: ["Int8Spec", "Int16Spec", "BFloat16Spec"], weight_params: { symmetric: [true] } },
    preprocess: { scale: 0.25, mean: [0.5, 1, 0.1] },
    n_trials: 10,
    study_name: "a\\n (b)",
  });
});

test.each([
  ["study.py", `${DICT}base_config["n_trials"] = 5`, /:12: this changes base_config/],
  ["study.py", `${DICT}base_config.update(n_trials=5)`, /:12: this changes base_config/],
  ["study.py", DICT.replace("(1_0)", "count()"), /:8: count is code/],
  ["study.py", DICT.replace("(1_0)", "0"), /:8: n_trials/],
  ["study.py", DICT + DICT, /:12: a second dict/],
  ["study.py", "print(1)", /found no dict/],
  ["study.yaml", 'model_input: "C:\\Users\\me\\m.onnx"', /:1: .*single quotes/],
  ["study.toml", 'model_input = "C:\\models\\m.onnx"', /:1: .*single quotes/],
  ["study.yaml", 'model_input: "C:\\new\\test.onnx"', /:1: model_input: a backslash/],
])("%s is refused with its line and the fix (%#)", (name, content, message) => {
  expect(() => read(name, content)).toThrow(message);
});

const CLEAN = "study_name: Café\nsearch_metric: sqnr\npruning: false\npreprocess:\n  mean: [1, 2]\n";

test.each([
  ["Windows-1252", Buffer.from(CLEAN, "latin1")],
  ["UTF-16 and CRLF", Buffer.from(`\uFEFF${CLEAN.replaceAll("\n", "\r\n")}`, "utf16le")],
  ["tabs", CLEAN.replace("  ", "\t")],
  ["non-breaking spaces", CLEAN.replaceAll(" ", "\u00A0")],
  ["quoted values", CLEAN.replace(/\d|false/g, '"$&"')],
  ["a loosely typed name", CLEAN.replace("sqnr", '" ＳＱＮＲ "')],
])("a study with %s reads as the clean one", (_how, content) => {
  const expected = { study_name: "Café", search_metric: "sqnr", pruning: false, preprocess: { mean: [1, 2] } };
  expect(read("study.yaml", content)).toMatchObject(expected);
});

test.each(["[0.4, 0.5, 0.6]", "(0.4, 0.5, 0.6,)", "[0.4 0.5 0.6]", "0.4,0.5,0.6"])("--mean %s is a list", (mean) => {
  expect(resolveConfig([sourceFromFlags({ mean }, REQUIRED)]).preprocess).toEqual({ mean: [0.4, 0.5, 0.6] });
});

test("a goal's warning about a preset's two stages names the flag that was given", () => {
  const space = join(scratchFolder(), "space.yaml");
  writeFileSync(space, "two_stage_search: true\nsearch_space: {weight: [Int8]}");
  const { warnings } = resolveConfig([sourceFromFlags({ space, "max-drop": "0.01" }, REQUIRED)]);
  expect(warnings).toEqual([expect.stringMatching(/^--space: its two stages are off/)]);
});
