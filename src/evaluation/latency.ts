import type { Session, Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import { median } from "../util/math.js";

export interface Timing {
  /** Medians, for one batch on one thread. */
  floatMs: number;
  ms: number;
  /** The median of the ratios of neighbouring runs, which cancels a machine's drift. */
  ratio: number;
}

const FEWEST_ROUNDS = 3;
const MOST_ROUNDS = 400;

/** Times two models in turns, after warming both, for about `budgetMs`. */
export async function timeAgainst(
  float: Session,
  candidate: Session,
  feeds: Tensors,
  budgetMs: number,
  control: Control,
): Promise<Timing> {
  const time = async (session: Session): Promise<number> => {
    const started = performance.now();
    await session.run(feeds);
    return performance.now() - started;
  };
  // The first run allocates; the second settles on a memory plan, and a median is not swayed by it.
  await time(float);
  await time(candidate);
  const [floats, candidates]: number[][] = [[], []];
  const end = performance.now() + budgetMs;
  while (floats.length < FEWEST_ROUNDS || (performance.now() < end && floats.length < MOST_ROUNDS)) {
    control.check();
    floats.push(await time(float));
    candidates.push(await time(candidate));
  }
  return {
    floatMs: median(floats),
    ms: median(candidates),
    ratio: median(candidates.map((ms, at) => ms / floats[at])),
  };
}
