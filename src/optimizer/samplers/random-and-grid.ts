// Random search and grid search, and the means by which every sampler avoids repeating a configuration.
import type { Random } from "../../util/random.js";
import type { Layout, Point } from "../space/layout.js";
import { type Space, SpaceError } from "../space/space.js";
import type { Sampler, SamplerInput, SamplerSetup } from "./sampler.js";

const ATTEMPTS = 64;

function randomPoint(layout: Layout, random: Random): Point {
  return layout.build((domain) => domain.fromUnit(random()));
}

/** Draws a random point that has not been tried. The space must still have one. */
export function randomUntried({ layout, grid }: Space, { tried, random }: SamplerInput): Point {
  let point = randomPoint(layout, random);
  // A continuous space has no grid to fall back on, and its only untried branch may be a very unlikely one.
  const attempts = grid.size === undefined ? 1000 * ATTEMPTS : ATTEMPTS;
  for (let attempt = 0; attempt < attempts && tried.has(point); attempt++) point = randomPoint(layout, random);
  if (grid.size === undefined || !tried.has(point)) return point;
  // Random draws keep hitting tried points, so scan the grid from a random index.
  let index = (grid.size * BigInt(Math.floor(random() * 2 ** 32))) >> 32n;
  while (tried.has(grid.at(index))) index = (index + 1n) % grid.size;
  return grid.at(index);
}

/** Returns `point` if it is untried, and otherwise the nearest untried point that a short random search finds. */
export function nearestUntried(point: Point, space: Space, input: SamplerInput): Point {
  const { tried, random } = input;
  if (!tried.has(point)) return point;
  const movable = [...point.keys()].filter(
    (at) => !Number.isNaN(point[at]) && space.layout.dimensions[at].domain.count > 1,
  );
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const radius = (attempt + 1) / ATTEMPTS;
    const moved = Array.from({ length: Math.ceil(3 * radius) }, () => movable[Math.floor(random() * movable.length)]);
    const near = space.layout.build((domain, at) => {
      if (Number.isNaN(point[at])) return domain.fromUnit(random());
      if (!moved.includes(at)) return point[at];
      return domain.fromUnit("rows" in domain ? random() : domain.toUnit(point[at]) + radius * (2 * random() - 1));
    });
    if (!tried.has(near)) return near;
  }
  return randomUntried(space, input);
}

/** Samples each active parameter uniformly (log-uniformly in a log range), and never repeats a configuration. */
export function randomSampler({ space }: SamplerSetup): Sampler {
  return { startup: Infinity, propose: (input) => randomUntried(space, input) };
}

/** Proposes the first untried configuration, in the space's own order. */
export function gridSampler({ space: { grid, where } }: SamplerSetup): Sampler {
  if (grid.continuous) {
    const problem = "Grid can't cover a continuous range. Give it a step, list its values, or use another sampler.";
    throw new SpaceError(grid.continuous.key, problem, where);
  }
  // Every index below the cursor has been tried. That stays true as long as the history only grows.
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
