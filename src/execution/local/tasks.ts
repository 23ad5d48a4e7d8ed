import { layerStatistics } from "../../sensitivity/layer-statistics.js";
import { outline } from "../../sensitivity/outline.js";
import { probe } from "../../sensitivity/probe.js";
import { weigh } from "../../sensitivity/weight-costs.js";
import { build, buildWithScales, describe, runFloat, time, trial } from "../../trial/build-and-score.js";
import { imitateModel } from "../../trial/warm-start/from-model.js";
import { carryTrials } from "../../trial/warm-start/from-study.js";

/** Everything that a pool thread can be asked to do. */
export const TASKS = {
  describe,
  runFloat,
  build,
  buildWithScales,
  trial,
  time,
  carryTrials,
  imitateModel,
  outline,
  probe,
  weigh,
  layerStatistics,
};

export type TaskName = keyof typeof TASKS;
export type TaskInput<Name extends TaskName> = Parameters<(typeof TASKS)[Name]>[1];
export type TaskOutput<Name extends TaskName> = Awaited<ReturnType<(typeof TASKS)[Name]>>;
