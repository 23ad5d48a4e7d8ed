import { cmaEsSampler } from "./cmaes.js";
import { gridSampler, randomSampler } from "./exhaustive.js";
import { gpSampler } from "./gp.js";
import { nsga2Sampler } from "./nsga2.js";
import { qmcSampler } from "./qmc.js";
import type { SamplerFactory } from "./sampler.js";
import type { SamplerName } from "./sampler-names.js";
import { tpeSampler } from "./tpe.js";

export const SAMPLERS: Record<SamplerName, SamplerFactory> = {
  TPE: tpeSampler,
  Random: randomSampler,
  Grid: gridSampler,
  CmaEs: cmaEsSampler,
  GPS: gpSampler,
  NSGAII: nsga2Sampler,
  QMC: qmcSampler,
};
