import type { Session, Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import { median } from "../util/math.js";

export interface Timing {
  /** The median times, over the quickest quarter of the rounds, of the float model and of the candidate (`ms`), for one batch on one thread. */
  floatMs: number;
  ms: number;
  /** The median ratio of candidate time to float time in adjacent runs, which cancels drift in machine speed. */
  ratio: number;
}

const MIN_ROUNDS = 3;
const MAX_ROUNDS = 400;

/** Warms up both models, then times them alternately for about `budgetMs`. */
export async function timeAgainst(
  float: Session,
  candidate: Session,
  feeds: Tensors,
  budgetMs: number,
  control: Control,
  leastRounds = MIN_ROUNDS,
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
  while (floats.length < leastRounds || (performance.now() < end && floats.length < MAX_ROUNDS)) {
    control.check();
    floats.push(await time(float));
    candidates.push(await time(candidate));
  }
  // Other work on the machine can only slow a round down, so the quickest rounds are the truest.
  const rounds = [...floats.keys()].sort((a, b) => floats[a] + candidates[a] - floats[b] - candidates[b]);
  const kept = rounds.slice(0, Math.max(MIN_ROUNDS, Math.ceil(rounds.length / 4)));
  return {
    floatMs: median(kept.map((at) => floats[at])),
    ms: median(kept.map((at) => candidates[at])),
    ratio: median(kept.map((at) => candidates[at] / floats[at])),
  };
}
