import type { JsonObject } from "../common/json.js";
import type { Sample } from "../samplers/sampler.js";
import type { Layout, Point } from "../space/layout.js";
import type { TrialRecord } from "../store/store.js";
import { type Direction, toLosses } from "./pareto.js";

export type Observation = Pick<TrialRecord, "params" | "state" | "values">;

/** The distinct configurations of the space that a history holds. */
class Tried {
  /** The history's params so far, to tell whether the next history continues it. */
  readonly params: JsonObject[] = [];
  readonly keys = new Set<string>();

  has(point: Point): boolean {
    return this.keys.has(point.join());
  }
}

/** Translates histories for samplers, paying only for trials that it has not met before. */
export class HistoryReader {
  private readonly encoded = new WeakMap<JsonObject, { point: Point; exact: boolean }>();
  private latest = new Tried();

  constructor(
    private readonly layout: Layout,
    private readonly directions: readonly Direction[],
  ) {}

  tried(history: readonly Observation[]): Tried {
    if (!this.latest.params.every((params, at) => params === history[at]?.params)) this.latest = new Tried();
    for (const { params } of history.slice(this.latest.params.length)) {
      const { point, exact } = this.encode(params);
      this.latest.params.push(params);
      if (exact) this.latest.keys.add(point.join());
    }
    return this.latest;
  }

  /** A trial that ended without usable values counts as failed. */
  samples(history: readonly Observation[]): Sample[] {
    return history.map(({ params, state, values }) => {
      const { point } = this.encode(params);
      if (state === "running" || state === "failed") return { point, state, losses: null };
      if (values?.length !== this.directions.length || !values.every(Number.isFinite)) {
        return { point, state: "failed", losses: null };
      }
      return { point, state, losses: toLosses(values, this.directions) };
    });
  }

  private encode(params: JsonObject): { point: Point; exact: boolean } {
    const encoded = this.encoded.get(params) ?? this.layout.encode(params);
    this.encoded.set(params, encoded);
    return encoded;
  }
}
