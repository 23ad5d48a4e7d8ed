import type { Session, Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import { median } from "../util/math.js";

export interface Timing {
  /** The median times of the float model and of the candidate (`ms`), for one batch on one thread. */
  floatMs: number;
  ms: number;
  /** The median ratio of candidate time to float time in adjacent runs, which cancels drift in machine speed. */
  ratio: number;
  /** The quickest run of each. Other work on the machine can only slow a run down. */
  quickest: { floatMs: number; ms: number };
}

const MIN_ROUNDS = 5;
const MAX_ROUNDS = 400;

/** Warms up both models, then times them alternately for about `budgetMs`. */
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
  // One warm-up run does the allocating. The next is slow too, as it plans memory, but the median ignores it.
  await time(float);
  await time(candidate);
  const [floats, candidates]: number[][] = [[], []];
  const end = performance.now() + budgetMs;
  while (floats.length < MIN_ROUNDS || (performance.now() < end && floats.length < MAX_ROUNDS)) {
    control.check();
    floats.push(await time(float));
    candidates.push(await time(candidate));
  }
  return {
    floatMs: median(floats),
    ms: median(candidates),
    quickest: { floatMs: Math.min(...floats), ms: Math.min(...candidates) },
    ratio: median(candidates.map((ms, at) => ms / floats[at])),
  };
}
