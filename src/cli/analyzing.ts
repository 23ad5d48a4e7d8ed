import { join } from "node:path";
import { explainDiskError, InputError } from "../common/errors.js";
import { writeAtomically } from "../common/files.js";
import type { JsonObject } from "../common/json.js";
import { analysisPage } from "../report/analysis.js";
import { renderPage } from "../report/page.js";
import { type Analysis, analyze } from "../search/analyze/analyze.js";
import { type Config, resolveConfig } from "../search/config/config.js";
import { readRecipe } from "../search/results/recipe.js";
import { makeFolder } from "../search/setup/workspace.js";
import { EXIT } from "./exit.js";
import { print, printJson } from "./print.js";
import { withProgress } from "./progress.js";
import { showAnalysis } from "./show/analysis.js";
import { sourcesFor } from "./sources.js";

type Request = { study: string; params?: string; samples?: number; all?: boolean; json?: boolean; quiet?: boolean };

/** A recipe's scheme. Its way of feeding the data fills in whatever the study and the flags leave open. */
function withRecipe(config: Config, path: string): [Config, JsonObject] {
  const { params, preprocess, batch_size } = readRecipe(path);
  if (!params) throw new InputError(`${path} stands for the float model, so there is no scheme to analyze.`);
  const feeding = {
    preprocess: config.preprocess ?? preprocess ?? undefined,
    batch_size: config.batch_size ?? batch_size,
  };
  return [{ ...config, ...feeding }, params as JsonObject];
}

function save(analysis: Analysis, folder: string): { report: string; json: string } {
  const files = { report: join(folder, "analysis.html"), json: join(folder, "analysis.json") };
  try {
    makeFolder(folder);
    writeAtomically(files.json, `${JSON.stringify(analysis, null, 2)}\n`);
    writeAtomically(files.report, renderPage(analysisPage(analysis)));
  } catch (error) {
    throw explainDiskError(error, folder, "Choose another output_dir (--out).");
  }
  return files;
}

/** Analyzes from the command line, and returns the exit code. */
export async function performAnalysis(request: Request): Promise<number> {
  const study = resolveConfig(sourcesFor(request.study, request));
  const [config, params] = request.params ? withRecipe(study, request.params) : [study];
  const analysis = await withProgress(request, (options) =>
    analyze(config, { params, source: request.params, samples: request.samples }, options),
  );
  const files = save(analysis, config.output_dir);
  if (request.json) printJson({ ...analysis, files });
  else print(showAnalysis(analysis, files, request.all === true));
  return EXIT.done;
}
