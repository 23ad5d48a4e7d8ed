import type { Sampler, Setup } from "./sampler.js";
import { randomUntried } from "./untried.js";

/** Each active parameter uniformly (by its logarithm, in a log range), without replacement. */
export function randomSampler({ space }: Setup): Sampler {
  return { startup: Infinity, propose: (situation) => randomUntried(space, situation) };
}
