import { CmaEsSampler } from "./cmaes.js";
import { gpSampler } from "./gp.js";
import { nsga2Sampler } from "./nsga2.js";
import { qmcSampler } from "./qmc.js";
import { gridSampler, randomSampler } from "./random-and-grid.js";
import type { Sampler, SamplerSetup } from "./sampler.js";
import type { SamplerName } from "./sampler-names.js";
import { tpeSampler } from "./tpe.js";

export const SAMPLERS: Record<SamplerName, (setup: SamplerSetup) => Sampler> = {
  TPE: tpeSampler,
  Random: randomSampler,
  Grid: gridSampler,
  CmaEs: (setup) => new CmaEsSampler(setup),
  GPS: gpSampler,
  NSGAII: nsga2Sampler,
  QMC: qmcSampler,
};
