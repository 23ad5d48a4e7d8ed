import { readdirSync, readFileSync } from "node:fs";
import { join, posix, sep } from "node:path";
import { expect, test } from "vitest";
import { packagePath } from "../src/util/files.js";

/** The folders of src/, in the order of docs/architecture.md. Each may import only those after it. */
const ORDER = [
  "cli",
  "index.ts",
  "api",
  "report",
  "tools",
  "search",
  "execution",
  "config",
  "sensitivity",
  "trial",
  "optimizer",
  "evaluation",
  "quantization",
  "data",
  "runtime",
  "onnx",
  "util",
];

const root = packagePath("src");
const files = readdirSync(root, { recursive: true, encoding: "utf8" })
  .filter((file) => file.endsWith(".ts"))
  .map((file) => file.replaceAll(sep, "/"));

type Edge = [from: string, to: string];

/** Type imports and lazy imports count too. */
const imports = files.flatMap((file) => {
  const found = readFileSync(join(root, file), "utf8").matchAll(/(?:from |import\(|^import )"(\.[^"]+)\.js"/gm);
  return [...found].map(([, path]): Edge => [file, `${posix.join(posix.dirname(file), path)}.ts`]);
});

const topFolderOf = (file: string) => file.split("/")[0];

/** The two folders in which the paths part. A folder's own files count as one more of its subfolders. */
function betweenFolders([from, to]: Edge): Edge {
  const [left, right] = [from, to].map((file) => file.split("/").slice(0, -1));
  let depth = 0;
  while (depth < left.length && left[depth] === right[depth]) depth++;
  return [left.slice(0, depth + 1).join("/"), right.slice(0, depth + 1).join("/")];
}

/** The edges that lie on a cycle. */
function cyclesIn(edges: Edge[]) {
  const targets = new Map<string, Set<string>>();
  for (const [from, to] of edges) if (from !== to) targets.set(from, (targets.get(from) ?? new Set()).add(to));
  const reaches = (start: string, goal: string) => {
    const seen = new Set([start]);
    for (const node of seen) for (const next of targets.get(node) ?? []) seen.add(next);
    return seen.has(goal);
  };
  return [...targets].flatMap(([from, all]) =>
    [...all].filter((to) => reaches(to, from)).map((to) => `${from} → ${to}`),
  );
}

test("every folder of src/ has its place in the order", () => {
  expect([...new Set(files.map(topFolderOf))].sort()).toEqual(ORDER.toSorted());
});

test("imports point down the order", () => {
  expect(imports.length).toBeGreaterThan(files.length);
  const rank = (file: string) => ORDER.indexOf(topFolderOf(file));
  expect(imports.filter(([from, to]) => rank(to) < rank(from))).toEqual([]);
});

test("the optimizer knows nothing of ONNX, and the quantizer nothing of scoring or studies", () => {
  const importedBy = (folder: string) =>
    [...new Set(imports.filter(([from]) => topFolderOf(from) === folder).map(([, to]) => topFolderOf(to)))].sort();
  expect(importedBy("optimizer")).toEqual(["optimizer", "util"]);
  expect(importedBy("quantization")).toEqual(["data", "onnx", "quantization", "runtime", "util"]);
  expect(importedBy("evaluation")).not.toContain("quantization");
});

test("no two folders import each other, at any depth", () => {
  expect(cyclesIn(imports.map(betweenFolders))).toEqual([]);
});

test("no two files import each other", () => {
  expect(cyclesIn(imports)).toEqual([]);
});

test("a cycle through a subfolder is found", () => {
  const edges: Edge[] = [
    ["a/b/one.ts", "a/c/deep/two.ts"],
    ["a/c/three.ts", "a/four.ts"],
    ["a/five.ts", "a/b/six.ts"],
  ];
  expect(cyclesIn(edges.map(betweenFolders))).toEqual(["a/b → a/c", "a/c → a", "a → a/b"]);
  expect(cyclesIn(edges.slice(1).map(betweenFolders))).toEqual([]);
});
