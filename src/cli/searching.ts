import { searchAndReport } from "../api/search.js";
import { resolveConfig } from "../search/config/config.js";
import type { Source } from "../search/config/source.js";
import { dryRun } from "../search/dry-run.js";
import { EXIT } from "./exit.js";
import { print, printJson } from "./print.js";
import { withProgress } from "./progress.js";
import { showDryRun } from "./show/dry-run.js";
import { showSummary } from "./show/summary.js";

interface Manner {
  json?: boolean;
  quiet?: boolean;
}

/** Runs a study from the command line, and returns the exit code. */
export async function performSearch(sources: Source[], { json, quiet }: Manner): Promise<number> {
  const config = resolveConfig(sources);
  const summary = await withProgress({ quiet }, async (options, progress) => {
    const result = await searchAndReport(config, options);
    for (const message of result.warnings) progress.handle({ type: "warning", message });
    return result;
  });
  if (json) printJson(summary);
  else print(showSummary(summary));
  if (summary.stop_reason === "interrupted") return EXIT.interrupted;
  return summary.goal?.met === false ? EXIT.targetMissed : EXIT.done;
}

export async function planSearch(sources: Source[], { json, quiet }: Manner): Promise<number> {
  const config = resolveConfig(sources);
  const plan = await withProgress({ quiet }, (options) => dryRun(config, options));
  if (json) printJson(plan);
  else print(showDryRun(plan));
  return EXIT.done;
}
