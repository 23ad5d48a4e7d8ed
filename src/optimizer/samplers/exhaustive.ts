import type { Random } from "../../util/random.js";
import type { Layout, Point } from "../space/layout.js";
import { type Space, SpaceError } from "../space/space.js";
import type { Sampler, SamplerInput, Setup } from "./sampler.js";

const ATTEMPTS = 64;

function randomPoint(layout: Layout, random: Random): Point {
  return layout.build((domain) => domain.fromUnit(random()));
}

/** The space must not be exhausted. */
export function randomUntried({ layout, grid }: Space, { tried, random }: SamplerInput): Point {
  let point = randomPoint(layout, random);
  // A continuous branch can hide behind many conditions, and there is no grid to fall back on.
  const attempts = grid.size === undefined ? 1000 * ATTEMPTS : ATTEMPTS;
  for (let attempt = 0; attempt < attempts && tried.has(point); attempt++) point = randomPoint(layout, random);
  if (grid.size === undefined || !tried.has(point)) return point;
  // Nearly everything likely has been tried: walk the grid from a random place.
  let index = (grid.size * BigInt(Math.floor(random() * 2 ** 32))) >> 32n;
  while (tried.has(grid.at(index))) index = (index + 1n) % grid.size;
  return grid.at(index);
}

/** `point` if it is new; else a new point that differs from it in as little as a short search finds. */
export function nearestUntried(point: Point, space: Space, situation: SamplerInput): Point {
  const { tried, random } = situation;
  if (!tried.has(point)) return point;
  const movable = [...point.keys()].filter(
    (at) => !Number.isNaN(point[at]) && space.layout.dimensions[at].domain.count > 1,
  );
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const reach = (attempt + 1) / ATTEMPTS;
    const moved = Array.from({ length: Math.ceil(3 * reach) }, () => movable[Math.floor(random() * movable.length)]);
    const near = space.layout.build((domain, at) => {
      if (Number.isNaN(point[at])) return domain.fromUnit(random());
      if (!moved.includes(at)) return point[at];
      return domain.fromUnit("rows" in domain ? random() : domain.toUnit(point[at]) + reach * (2 * random() - 1));
    });
    if (!tried.has(near)) return near;
  }
  return randomUntried(space, situation);
}

/** Each active parameter uniformly (by its logarithm, in a log range), without replacement. */
export function randomSampler({ space }: Setup): Sampler {
  return { startup: Infinity, propose: (situation) => randomUntried(space, situation) };
}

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
