import { SpaceError } from "../space/space.js";
import type { Sampler, Setup } from "./sampler.js";

/** The first configuration, in the space's own order, that has not been tried. */
export function gridSampler({ space: { grid, where } }: Setup): Sampler {
  if (grid.continuous) {
    const problem = "Grid can't cover a continuous range. Give it a step, list its values, or use another sampler.";
    throw new SpaceError(grid.continuous.key, problem, where);
  }
  // Everything before a cursor has been tried, which stays true while the history only grows.
  const cursors = new WeakMap<object, bigint>();
  return {
    startup: Infinity,
    propose({ tried }) {
      let index = cursors.get(tried) ?? 0n;
      while (tried.has(grid.at(index))) index++;
      cursors.set(tried, index);
      return grid.at(index);
    },
  };
}
