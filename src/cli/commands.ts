import type { Command } from "./command.js";
import { analyzeCommand } from "./commands/analyze.js";
import { compareCommand } from "./commands/compare.js";
import { dashboardCommand } from "./commands/dashboard.js";
import { demoCommand } from "./commands/demo.js";
import { exportCommand } from "./commands/export.js";
import { initCommand } from "./commands/init.js";
import { inspectCommand } from "./commands/inspect.js";
import { quantizeCommand } from "./commands/quantize.js";
import { reportCommand } from "./commands/report.js";
import { resumeCommand, runCommand } from "./commands/run.js";
import { schemaCommand } from "./commands/schema.js";
import { trialsCommand } from "./commands/trials.js";
import { workerCommand } from "./commands/worker.js";

/** In the order that `--help` lists them. */
export const COMMANDS: Command[] = [
  demoCommand,
  initCommand,
  inspectCommand,
  analyzeCommand,
  runCommand,
  resumeCommand,
  trialsCommand,
  reportCommand,
  dashboardCommand,
  exportCommand,
  quantizeCommand,
  compareCommand,
  workerCommand,
  schemaCommand,
];
