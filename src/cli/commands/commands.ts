import type { Command } from "../flags/command.js";
import {
  analyzeCommand,
  compareCommand,
  initCommand,
  inspectCommand,
  quantizeCommand,
  schemaCommand,
} from "./model-commands.js";
import { demoCommand, resumeCommand, runCommand, workerCommand } from "./search-commands.js";
import { dashboardCommand, exportCommand, reportCommand, trialsCommand } from "./study-commands.js";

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
