import { Axes } from "./axes.js";
import type { Sampler, Setup } from "./sampler.js";
import { Sobol } from "./sobol.js";

/** Trial n is point n of a scrambled Sobol sequence with a dimension for each parameter. */
export function qmcSampler({ space, randomFor }: Setup): Sampler {
  const axes = new Axes(space.layout);
  const sobol = new Sobol();
  const random = randomFor("scramble");
  const scrambles = axes.all.map(() => Math.floor(random() * 2 ** 32));
  return { startup: Infinity, propose: ({ count }) => axes.point((_, at) => sobol.at(count, at, scrambles[at])) };
}
