import type { JsonObject } from "../../common/json.js";
import type { TrialRecord } from "../../store/store.js";
import type { Config } from "../config/config.js";
import { bestOf } from "../ranking.js";
import { membership, sampledStage } from "./sampled.js";
import type { Strategy, Verdict } from "./stage.js";

export function bestScore(config: Config): Strategy["verdict"] {
  return (trials: readonly TrialRecord[]): Verdict | undefined => {
    const trial = bestOf(trials, config.direction);
    return trial && { trial };
  };
}

/** One stage over the whole space; the best score wins. */
export function singleStage(config: Config, first: readonly JsonObject[]): Strategy {
  const stage = sampledStage(config, { name: "search", space: config.space, first });
  return { stages: () => [stage], applies: membership(config.space), verdict: bestScore(config) };
}
