import type { Config } from "../../config/config.js";
import type { TrialRecord } from "../../optimizer/storage/storage.js";
import { FINETUNE_METHODS } from "../../quantization/config/params.js";
import type { JsonObject } from "../../util/json.js";
import { counted } from "../../util/words.js";
import { beats, bestOf } from "../results/ranking.js";
import type { SearchContext } from "../setup/search-context.js";
import { bestScore, membership, sampledStage } from "./sampled.js";
import type { Stage, Strategy } from "./strategy.js";

/** A calibration space with more configurations than this is sampled rather than tried whole. */
const LARGEST_SWEEP = 128;
const SAMPLED_TRIALS = 48;

function isFinetuneKey(key: string): boolean {
  return key === "algorithms" || FINETUNE_METHODS.some((method) => key === `${method}_params`);
}

function withoutFinetuning(params: JsonObject): JsonObject {
  return { ...Object.fromEntries(Object.entries(params).filter(([key]) => !isFinetuneKey(key))), algorithms: null };
}

/** The first stage, and the sentence that announces it. */
export function calibrationStage(config: Config, first: readonly JsonObject[]): { stage: Stage; plan: string } {
  const space = calibrationSpace(config);
  const sampling = { name: "calibration", space, first: first.map(withoutFinetuning) };
  const size = space.size === undefined ? "a continuous range" : counted(space.size, "configuration");
  if (space.size !== undefined && space.size <= LARGEST_SWEEP) {
    return {
      stage: sampledStage(config, { ...sampling, sampler: "Grid", budget: Infinity }),
      plan: `Stage one tries the whole calibration space, ${size}, with finetuning off.`,
    };
  }
  const sampler = config.search_algo === "Grid" ? "TPE" : config.search_algo;
  return {
    stage: sampledStage(config, { ...sampling, sampler, budget: SAMPLED_TRIALS }),
    plan:
      `The calibration space has ${size}, and at most ${LARGEST_SWEEP} configurations are tried whole. ` +
      `Stage one samples ${SAMPLED_TRIALS}, with finetuning off.`,
  };
}

function calibrationSpace({ space }: Config): Config["space"] {
  return space.restrict({ algorithms: null }, (key) => !isFinetuneKey(key));
}

/** The second stage: everything but finetuning is fixed to `winner`'s values. */
export function finetuneStage(config: Config, winner: Pick<TrialRecord, "params" | "state" | "values">): Stage {
  const space = config.space.restrict(winner.params, isFinetuneKey);
  return sampledStage(config, { name: "finetune", space, known: space.contains(winner.params) ? [winner] : [] });
}

export function finetunes({ space }: Pick<Config, "space">): boolean {
  return space.leaves.some(({ path, values }) => path[0] === "algorithms" && values?.some(Boolean));
}

/** The winner; or, if a condition or a joint parameter rules out finetuning it, the best that can be, by any estimate. */
function baseOfStageTwo(config: Config, trials: readonly TrialRecord[]): TrialRecord | undefined {
  const tunable = ({ params }: TrialRecord): boolean =>
    finetunes({ space: config.space.restrict(params, isFinetuneKey) });
  const winner = bestOf(trials, config.direction);
  if (!winner || tunable(winner)) return winner;
  const scored = trials.filter((trial) => trial.values && tunable(trial));
  return scored.sort((a, b) => (beats(a, b, config.direction) ? -1 : 1))[0];
}

/** Calibration first, then finetuning of its winner. The best of both wins. */
export function twoStages({ config, store, reporter }: SearchContext, first: readonly JsonObject[]): Strategy {
  const [inFirstStage, inSpace] = [membership(calibrationSpace(config)), membership(config.space)];
  const calibrations = (): TrialRecord[] =>
    store.trials().filter((trial) => trial.stage === "calibration" && inFirstStage(trial));
  // Finetuning a given calibration, which lies outside the space, gives trials that do too.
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
    verdict: bestScore(config),
  };
}
