import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { loadEngine } from "../src/runtime/engine.js";
import { describeCpu } from "../src/util/cpu.js";
import { packagePath } from "../src/util/files.js";
import { finetuneBench } from "./finetune.js";
import { fullSizeBench, openHub } from "./full-size.js";
import { goalBench } from "./goals.js";
import { int8Bench } from "./int8.js";
import { paceBench, racingBench } from "./pace.js";
import { queueBench } from "./queue.js";
import { samplerBench } from "./samplers.js";
import { scaleBench } from "./scale.js";
import type { Section } from "./section.js";
import { speedBench } from "./speed.js";
import { benchFolder } from "./suite.js";

/*
 * npm run bench -- <folder> [--only full,pace] [--models <exported models>]
 * Rewrites reports/benchmarks.md, a part at a time. Parts that are not run keep their figures and their hardware.
 */

const PARTS: Record<string, (folder: string) => Promise<Section[]>> = {
  full: async (folder) => fullSizeBench(await openHub(folder, models)),
  pace: async (folder) => paceBench(await openHub(folder, models)),
  racing: async (folder) => racingBench(await openHub(folder, models)),
  int8: int8Bench,
  speed: speedBench,
  scale: scaleBench,
  finetune: finetuneBench,
  goals: goalBench,
  samplers: samplerBench,
  queue: queueBench,
};

const REPORT = packagePath("reports/benchmarks.md");
const OPENING = `# Benchmarks

Written by \`npm run bench\`; [CONTRIBUTING.md](../CONTRIBUTING.md#benchmarks) says what it needs. Our figures
are measured on the hardware named under each part. Other tools' figures are marked where they were recorded elsewhere.
`;

function hardware(): string {
  const { model, exact_int8 } = describeCpu();
  const cpu = `${model}, ${availableParallelism()} cores, ${exact_int8 ? "with" : "without"} VNNI or its like`;
  return `Measured on ${cpu}; Node ${process.versions.node}, ONNX Runtime ${loadEngine("cpu").version}.`;
}

function markdownOf({ title, method, columns, rows, notes = [] }: Section): string {
  const table = [columns, columns.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`);
  return [`### ${title}`, method, table.join("\n"), ...notes].join("\n\n");
}

function writePart(name: string, text: string): void {
  const old = existsSync(REPORT) ? readFileSync(REPORT, "utf8").split(/^(?=## )/m) : [];
  const parts = Object.keys(PARTS).flatMap((each) =>
    each === name ? text : (old.find((part) => part.startsWith(`## ${each}\n`)) ?? []),
  );
  writeFileSync(REPORT, `${[OPENING, ...parts].map((part) => part.trim()).join("\n\n")}\n`);
}

function refuse(problem: string): never {
  console.error(`${problem}\nUsage: npm run bench -- <folder> [--only ${Object.keys(PARTS)}]`);
  process.exit(2);
}

const { values, positionals } = parseArgs({
  options: { only: { type: "string" }, models: { type: "string" } },
  allowPositionals: true,
});
const models = resolve(values.models ?? benchFolder());
const names = values.only?.split(",") ?? Object.keys(PARTS);
for (const name of names) if (!Object.hasOwn(PARTS, name)) refuse(`There is no part "${name}".`);
const given = resolve(positionals[0] ?? ".");
// The suite's own folder may be named in place of the one that holds it.
const folder = [given, resolve(given, "..")].find((each) => existsSync(join(each, "suite")));
if (!folder && names.some((name) => name !== "queue")) refuse("Name the folder that holds suite/ and samplers/.");

for (const name of names) {
  console.error(`Running ${name}…`);
  const sections = await PARTS[name](folder ?? given);
  const text = [`## ${name}`, hardware(), ...sections.map(markdownOf)].join("\n\n");
  writePart(name, text);
  console.log(`${text}\n`);
}
