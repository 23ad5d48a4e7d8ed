import type { Argv, Options } from "yargs";
import { InputError } from "../../util/errors.js";
import { reserveStdout } from "../terminal/print.js";

/** A `removable` flag takes a value, and also has a `--no-` form. */
export type Flags = Record<string, Options & { removable?: boolean }>;

interface Definition<Args> {
  /** The command's name and arguments, such as `resume <dir>`. */
  usage: string;
  summary: string;
  /** The help text of each argument in `usage`. */
  positionals?: Record<string, string>;
  flags: Flags;
  examples?: string[];
  /** Runs the command and returns its exit code. Load its work with `import()`, so that `--help` stays quick. */
  run(args: Args): Promise<number>;
}

export type Command = (parser: Argv) => void;

export const text = (describe: string): Options => ({ type: "string", requiresArg: true, describe });
export const toggle = (describe: string): Options => ({ type: "boolean", describe });

export const JSON_FLAG = { json: toggle("Print the result as JSON") };

/** Converts a flag's text to a number if it is one. Other text is left for a schema to accept or refuse. */
export function numeric(given: string | undefined): number | string | undefined {
  return given?.trim() && Number.isFinite(Number(given)) ? Number(given) : given;
}

export function defineCommand<Args>(definition: Definition<Args>): Command {
  const { usage, summary, positionals = {}, flags, examples = [] } = definition;
  const build = (parser: Argv): Argv => {
    for (const [name, describe] of Object.entries<string>(positionals))
      parser.positional(name, { type: "string", describe });
    for (const example of examples) parser.example(`$0 ${example}`, "");
    return parser.options(flags);
  };
  return (parser) => {
    parser.command(usage, summary, build, async (args) => {
      const repeated = Object.keys(flags).find((name) => Array.isArray(args[name]) && !flags[name].array);
      if (repeated) throw new InputError(`--${repeated} is given more than once. Keep one.`);
      const negated = Object.entries(flags).find(
        ([name, { type, removable }]) => type === "string" && !removable && args[name] === false,
      )?.[0];
      if (negated) throw new InputError(`There is no --no-${negated}. Give --${negated} a value, or leave it out.`);
      reserveStdout();
      process.exitCode = await definition.run(args as Args);
    });
  };
}
