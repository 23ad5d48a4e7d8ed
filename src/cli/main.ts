#!/usr/bin/env node
import yargs from "yargs";
import { hideBin } from "yargs/helpers";
import { explainMachineFault, InputError } from "../util/errors.js";
import { VERSION } from "../util/files.js";
import * as model from "./commands/model-commands.js";
import * as search from "./commands/search-commands.js";
import * as study from "./commands/study-commands.js";
import { exitCodeOf, flushOutput, reportError } from "./terminal/print.js";

/** The commands, in the order that `--help` lists them. */
const COMMANDS = [
  search.demoCommand,
  model.initCommand,
  model.inspectCommand,
  model.analyzeCommand,
  search.runCommand,
  search.resumeCommand,
  study.trialsCommand,
  study.reportCommand,
  study.dashboardCommand,
  study.exportCommand,
  model.quantizeCommand,
  model.compareCommand,
  search.workerCommand,
  model.schemaCommand,
];

const LINGER_MS = 2000;

// A closed pipe is not an error: in `quantsearch trials | head`, the reader already has what it wanted.
for (const stream of [process.stdout, process.stderr]) {
  stream.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code !== "EPIPE") throw error;
  });
}

const parser = yargs(hideBin(process.argv))
  .scriptName("quantsearch")
  .usage("Finds the best way to quantize an ONNX model.\n\n  $0 run model.onnx --calib calib.npz --eval eval.npz")
  .parserConfiguration({ "camel-case-expansion": false, "dot-notation": false })
  .locale("en")
  .demandCommand(1, "Name a command")
  .recommendCommands()
  .strict()
  .version(VERSION)
  .alias("h", "help")
  .wrap(Math.min(120, process.stdout.columns ?? 120))
  .exitProcess(false)
  .fail((message, error) => {
    if (error && error.name !== "YError") throw error;
    throw new InputError(
      `${(message ?? error.message).replace(/\s*\n\s*/g, " ").replace(/([^?.])$/, "$1.")} See --help.`,
    );
  });
for (const add of COMMANDS) add(parser);

try {
  await parser.parseAsync();
} catch (thrown) {
  const error = explainMachineFault(thrown, Object(thrown).path ?? "the disk", "Fix that, and run the command again.");
  reportError(error);
  process.exitCode = exitCodeOf(error);
}

// Force an exit if a user's data module has left a connection or a timer open, which would keep the process alive.
await flushOutput();
setTimeout(() => process.exit(), LINGER_MS).unref();
