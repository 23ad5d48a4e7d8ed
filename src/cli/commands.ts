import type { Command } from "./command.js";
import { dashboardCommand } from "./commands/dashboard.js";
import { exportCommand } from "./commands/export.js";
import { quantizeCommand } from "./commands/quantize.js";
import { reportCommand } from "./commands/report.js";
import { resumeCommand, runCommand } from "./commands/run.js";
import { trialsCommand } from "./commands/trials.js";

/** In the order that `--help` lists them. */
export const COMMANDS: Command[] = [
  runCommand,
  resumeCommand,
  trialsCommand,
  reportCommand,
  dashboardCommand,
  exportCommand,
  quantizeCommand,
];
