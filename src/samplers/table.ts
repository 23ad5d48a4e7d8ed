import { gridSampler } from "./grid.js";
import type { SamplerName } from "./names.js";
import { randomSampler } from "./random.js";
import type { SamplerFactory } from "./sampler.js";

export const SAMPLERS: Partial<Record<SamplerName, SamplerFactory>> = {
  Random: randomSampler,
  Grid: gridSampler,
};
