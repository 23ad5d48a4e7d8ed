import type { JsonObject } from "../common/json.js";
import type { Config } from "./config/config.js";
import { Reporter } from "./events.js";
import type { Setup } from "./results/notes.js";
import type { RunOptions } from "./search.js";
import { preflight } from "./setup/preflight.js";
import { setupOf } from "./setup/record.js";
import { identityOf, previewStudy } from "./setup/storage.js";
import { Workspace } from "./setup/workspace.js";
import { previewStages } from "./stages/strategies.js";
import type { RuleMatch } from "./trial/describe.js";
import { previewWarmStart } from "./warm-start/warm-start.js";

export interface DryRun {
  study: Setup;
  layers: number;
  /** In digits, as it can pass 2^53. Null when the space has a continuous range. */
  space_size: string | null;
  /** `trials` is null when only the search itself can tell. */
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
    const { materials } = checked;
    previewStudy(config, identityOf(config, checked), reporter);
    const warm = await previewWarmStart({ config, materials, pool: workspace.pool, reporter, signal });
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
