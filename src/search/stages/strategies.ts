import { type Config, hasGoal } from "../config/config.js";
import type { Search } from "../context.js";
import { goalStrategy, previewGoalStages } from "../goal/strategy.js";
import { warmStartTrials } from "../warm-start/warm-start.js";
import { singleStage } from "./single.js";
import type { Stage, Strategy } from "./stage.js";
import { calibrationStage, finetuneStage, finetunes, twoStages } from "./two-stage.js";

export async function strategyFor(search: Search): Promise<Strategy> {
  const { config } = search;
  const first = [...(await warmStartTrials(search)), ...config.first_trials];
  if (hasGoal(config)) return goalStrategy(search, first);
  return config.two_stage_search ? twoStages(search, first) : singleStage(config, first);
}

/** The stages as far as they can be known before any trial. Throws `InputError` if the sampler does not suit them. */
export function previewStages(config: Config): Stage[] {
  if (hasGoal(config)) return previewGoalStages(config);
  if (!config.two_stage_search) return [...(singleStage(config, config.first_trials).stages() as Stage[])];
  const { stage } = calibrationStage(config, config.first_trials);
  const example = { params: stage.propose([])?.params ?? {}, state: "running", values: null } as const;
  return finetunes(config) ? [stage, finetuneStage(config, example)] : [stage];
}
