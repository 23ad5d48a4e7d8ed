import type { Random } from "../common/random.js";
import type { Point } from "../space/layout.js";
import { Axes, type Position } from "./axes.js";
import { advance, type CmaState, drawFrom, initialState, parentWeights, spreadOf } from "./cma-state.js";
import { pickWeighted, sum } from "./numeric.js";
import { spreadOut } from "./opening.js";
import { requireOneObjective, type Sampler, type Setup, type Situation } from "./sampler.js";

const CHOICE_RATE = 0.4;
/** Converged, or lost on a plateau: either way, start again. */
const SPREAD_LIMITS = [1e-8, 4];

interface Member {
  position: Position;
  loss: number;
}

/** What was learnt from `members` and all the generations before them. */
interface Generation {
  members: Member[];
  normal: CmaState;
  /** For each unordered axis, the chance of each choice. */
  chances: number[][];
}

export function cmaEsSampler(setup: Setup): Sampler {
  requireOneObjective("CmaEs", setup);
  return new CmaEs(setup);
}

/**
 * CMA-ES for the ordered axes, beside a categorical distribution for each of the others, as in CatCMA (Hamano et al.,
 * 2024). The state is replayed from the history: each `startup` ended trials in a row make a generation.
 */
class CmaEs implements Sampler {
  readonly startup: number;
  private readonly axes: Axes;
  /** The axes that the normal distribution covers. */
  private readonly ordered: number[];
  private readonly weights: number[];
  private readonly replayed: Generation[] = [];

  constructor(private readonly setup: Setup) {
    this.axes = new Axes(setup.space.layout);
    this.ordered = this.axes.all.flatMap(({ ordered }, at) => (ordered ? [at] : []));
    this.startup = 4 + Math.floor(3 * Math.log(Math.max(2, this.axes.all.length)));
    this.weights = parentWeights(this.startup);
  }

  propose(situation: Situation): Point {
    const members = situation
      .samples()
      .filter(({ state }) => state !== "running")
      .map(({ point, losses }) => ({ position: this.axes.recall(point), loss: losses?.[0] ?? Number.MAX_VALUE }));
    const latest = this.replay(members);
    if (!latest) return spreadOut(this.axes, situation);
    const { random } = situation;
    const drawn = drawFrom(latest.normal, random);
    // A floor under every discrete choice, so that none is lost for good.
    const margin = 0.3 / Math.max(2, this.axes.all.length);
    return this.axes.point(({ ordered, count }, at) => {
      if (!ordered) return random() < margin ? random() : (pickWeighted(latest.chances[at], random) + 0.5) / count;
      return drawn[this.ordered.indexOf(at)] + (random() < margin ? (random() < 0.5 ? -1 : 1) / count : 0);
    });
  }

  private replay(all: Member[]): Generation | undefined {
    const generations = Math.floor(all.length / this.startup);
    for (let index = 0; index < generations; index++) {
      const members = all.slice(index * this.startup, (index + 1) * this.startup);
      const same = ({ position, loss }: Member, at: number): boolean =>
        position === members[at].position && loss === members[at].loss;
      if (this.replayed[index]?.members.every(same)) continue;
      this.replayed.length = index;
      this.replayed.push(this.learn(this.replayed.at(-1), members, this.setup.randomFor("generation", index)));
    }
    return this.replayed[generations - 1];
  }

  private learn(before: Generation | undefined, members: Member[], random: Random): Generation {
    const parents = members.toSorted((a, b) => a.loss - b.loss).slice(0, this.weights.length);
    const chances = this.chancesAfter(before?.chances, parents);
    // An inactive axis gets a fresh draw, which no selection has acted on, so it teaches nothing on average.
    const vectorOf = ({ position }: Member): Float64Array => {
      const filler = before && drawFrom(before.normal, random);
      return Float64Array.from(this.ordered, (at, slot) =>
        Number.isNaN(position[at]) ? (filler?.[slot] ?? 0.5) : position[at],
      );
    };
    if (!before || this.ordered.length === 0) {
      return { members, chances, normal: initialState(vectorOf(parents[0])) };
    }
    const normal = advance(before.normal, parents.map(vectorOf), this.weights);
    const spread = spreadOf(normal);
    if (spread > SPREAD_LIMITS[0] && spread < SPREAD_LIMITS[1]) return { members, chances, normal };
    return { members, chances: this.chancesAfter(undefined, []), normal: initialState(normal.mean.map(random)) };
  }

  private chancesAfter(before: number[][] | undefined, parents: Member[]): number[][] {
    return this.axes.all.map((axis, at) => {
      if (axis.ordered) return [];
      const votes = new Array<number>(axis.count).fill(0);
      parents.forEach(({ position }, rank) => {
        if (!Number.isNaN(position[at])) votes[axis.fromUnit(position[at])] += CHOICE_RATE * this.weights[rank];
      });
      const kept = 1 - sum(votes);
      return votes.map((vote, choice) => vote + kept * (before?.[at][choice] ?? 1 / axis.count));
    });
  }
}
