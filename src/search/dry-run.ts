import type { Config } from "../config/config.js";
import { Reporter, type RunOptions } from "../execution/events.js";
import { Workspace } from "../execution/local/workspace.js";
import type { RuleMatch } from "../trial/build-and-score.js";
import type { JsonObject } from "../util/json.js";
import type { Setup } from "./results/notes.js";
import { previewStages } from "./run-search.js";
import { identityOf, previewStudy } from "./setup/open-study.js";
import { preflight, setupOf } from "./setup/preflight.js";
import { previewWarmStart } from "./setup/warm-start.js";

export interface DryRun {
  study: Setup;
  layers: number;
  /** The number of configurations, as a string because it can exceed 2^53. Null if the space has a continuous range. */
  space_size: string | null;
  /** A stage's `trials` is null when the number is known only once the search runs. */
  stages: { name: string; trials: number | null }[];
  first_trial: JsonObject | null;
  rules: RuleMatch[];
  output_dir: string;
  warnings: string[];
}

/** Checks a study as a real run does, and says what that would do. Writes nothing to `output_dir`. */
export async function dryRun(config: Config, { signal, onProgress }: RunOptions): Promise<DryRun> {
  const reporter = new Reporter(onProgress);
  previewStages(config);
  for (const warning of config.warnings) reporter.warn(warning);
  const workspace = new Workspace({ jobs: 1 });
  try {
    const checked = await preflight(config, workspace.pool, reporter, signal);
    const { studyInputs } = checked;
    previewStudy(config, identityOf(config, checked), reporter);
    const warm = await previewWarmStart({ config, studyInputs, pool: workspace.pool, reporter, signal });
    const stages = previewStages({ ...config, first_trials: [...warm, ...config.first_trials] });
    return {
      study: setupOf(config, checked),
      layers: checked.description.layers,
      space_size: config.space.size?.toString() ?? null,
      stages: stages.map(({ name, budget, expected = Infinity }) => {
        const trials = Math.min(budget, expected);
        return { name, trials: Number.isFinite(trials) ? trials : null };
      }),
      first_trial: stages[0].propose([])?.params ?? null,
      rules: checked.description.rules,
      output_dir: config.output_dir,
      warnings: reporter.warnings,
    };
  } finally {
    await workspace.close();
  }
}
