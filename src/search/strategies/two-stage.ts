// The two-stage strategy: search calibration with finetuning off, then search the finetuning of the winner.
import type { SamplerSettings } from "../../config/config.js";
import type { Space } from "../../optimizer/space/space.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import { FINETUNE_METHODS } from "../../quantization/config/params.js";
import type { JsonObject } from "../../util/json.js";
import { counted } from "../../util/words.js";
import { beats, bestOf } from "../results/trials.js";
import type { ContextWith } from "../setup/search-context.js";
import { bestScore, membership, type Stage, type Strategy, sampledStage } from "./strategy.js";

type Settings = SamplerSettings & { space: Space };

/** A calibration space with more configurations than this is sampled rather than tried whole. */
const MAX_GRID_SIZE = 128;
const SAMPLED_TRIALS = 48;

function isFinetuneKey(key: string): boolean {
  return key === "algorithms" || FINETUNE_METHODS.some((method) => key === `${method}_params`);
}

function withoutFinetuning(params: JsonObject): JsonObject {
  return { ...Object.fromEntries(Object.entries(params).filter(([key]) => !isFinetuneKey(key))), algorithms: null };
}

/** Returns the first stage, and the sentence that announces it. */
export function calibrationStage(config: Settings, first: readonly JsonObject[]): { stage: Stage; plan: string } {
  const space = calibrationSpace(config.space);
  const sampling = { name: "calibration", space, first: first.map(withoutFinetuning) };
  const size = space.size === undefined ? "a continuous range" : counted(space.size, "configuration");
  if (space.size !== undefined && space.size <= MAX_GRID_SIZE) {
    return {
      stage: sampledStage(config, { ...sampling, sampler: "Grid", budget: Infinity }),
      plan: `Stage one tries the whole calibration space, ${size}, with finetuning off.`,
    };
  }
  const sampler = config.search_algo === "Grid" ? "TPE" : config.search_algo;
  return {
    stage: sampledStage(config, { ...sampling, sampler, budget: SAMPLED_TRIALS }),
    plan:
      `The calibration space has ${size}, and at most ${MAX_GRID_SIZE} configurations are tried whole. ` +
      `Stage one samples ${SAMPLED_TRIALS}, with finetuning off.`,
  };
}

const calibrationSpace = (space: Space): Space => space.restrict({ algorithms: null }, (key) => !isFinetuneKey(key));

/** The second stage: everything but finetuning is fixed to `winner`'s values. */
export function finetuneStage(config: Settings, winner: Pick<TrialRecord, "params" | "state" | "values">): Stage {
  const space = config.space.restrict(winner.params, isFinetuneKey);
  return sampledStage(config, { name: "finetune", space, known: space.contains(winner.params) ? [winner] : [] });
}

export function finetunes(space: Space): boolean {
  return space.leaves.some(({ path, values }) => path[0] === "algorithms" && values?.some(Boolean));
}

/**
 * Picks the trial to finetune: the winner, unless an `only_if` or a joint parameter rules out finetuning it. In that
 * case it is the best trial that can be finetuned, even a pruned one.
 */
function baseOfStageTwo(config: Settings, trials: readonly TrialRecord[]): TrialRecord | undefined {
  const tunable = ({ params }: TrialRecord): boolean => finetunes(config.space.restrict(params, isFinetuneKey));
  const winner = bestOf(trials, config.direction);
  if (!winner || tunable(winner)) return winner;
  const scored = trials.filter((trial) => trial.values && tunable(trial));
  return scored.sort((a, b) => (beats(a, b, config.direction) ? -1 : 1))[0];
}

/** Runs both stages. The best trial of either wins. */
export function twoStages(search: ContextWith<"store" | "reporter", Settings>, first: readonly JsonObject[]): Strategy {
  const { config, store, reporter } = search;
  const [inFirstStage, inSpace] = [membership(calibrationSpace(config.space)), membership(config.space)];
  const calibrations = (): TrialRecord[] =>
    store.trials().filter((trial) => trial.stage === "calibration" && inFirstStage(trial));
  // A given calibration may lie outside the space. The trials that finetune it then do too, but may still win.
  const refinesGiven = ({ params }: TrialRecord): boolean =>
    calibrations().some(
      (base) => base.details.given && config.space.restrict(base.params, isFinetuneKey).contains(params),
    );
  return {
    *stages() {
      const { stage, plan } = calibrationStage(config, first);
      reporter.note(plan);
      yield stage;
      const [winner, base] = [bestOf(calibrations(), config.direction), baseOfStageTwo(config, calibrations())];
      if (winner && !base)
        reporter.warn("two_stage_search: the space has no algorithms to try, so there is no stage two.");
      if (!base) return;
      const which = base === winner ? "the winner" : "the best whose values the space allows it with";
      reporter.note(`Stage two finetunes ${which}, trial ${base.number}.`);
      yield finetuneStage(config, base);
    },
    applies: (trial) => (trial.stage === "calibration" ? inFirstStage(trial) : inSpace(trial) || refinesGiven(trial)),
    answer: bestScore(config),
  };
}
