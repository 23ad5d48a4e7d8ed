export const SAMPLER_NAMES = ["TPE", "Random", "Grid", "CmaEs", "GPS", "NSGAII", "QMC"] as const;

export type SamplerName = (typeof SAMPLER_NAMES)[number];
