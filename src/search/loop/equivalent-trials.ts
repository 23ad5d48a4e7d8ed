// Finds trials whose parameters differ but build the same model, so that a search builds and scores that model once.

import type { TrialRecord } from "../../optimizer/storage/storage.js";
import { Cancelled } from "../../util/errors.js";
import { canonicalJson, type JsonObject } from "../../util/json.js";
import { detailsOf, type TrialDetails } from "../results/notes.js";
import type { SearchContext } from "../setup/search-context.js";

export class EquivalentTrials {
  /** Each configuration's effective key, or null if it has none because its trial will fail. */
  private readonly keys = new Map<string, string | null>();

  constructor(
    private readonly search: Pick<SearchContext, "pool" | "studyInputs">,
    private readonly signal: AbortSignal,
  ) {}

  /** The first of `trials` that builds the same model as `params`. Once the search is stopped, there is none. */
  async find(params: JsonObject, trials: readonly TrialRecord[]): Promise<TrialRecord | undefined> {
    if (trials.length === 0) return undefined;
    const { pool, studyInputs } = this.search;
    const texts = [params, ...trials.map((trial) => trial.params)].map(canonicalJson);
    const missing = texts.filter((text) => !this.keys.has(text));
    if (missing.length > 0) {
      try {
        const configurations = missing.map((text) => JSON.parse(text) as JsonObject);
        const keys = await pool.run(studyInputs, "effectiveKeys", configurations, { signal: this.signal });
        for (const [at, text] of missing.entries()) this.keys.set(text, keys[at]);
      } catch (error) {
        if (error instanceof Cancelled) return undefined;
        throw error;
      }
    }
    const key = this.keys.get(texts[0]);
    return key ? trials.find((_, at) => this.keys.get(texts[at + 1]) === key) : undefined;
  }
}

/** Shows a sampler each proposal that was skipped, with the result of the trial that it would have repeated. */
export function withSkipped(trials: readonly TrialRecord[], latest: TrialDetails["skipped"] = []): TrialRecord[] {
  const byNumber = new Map(trials.map((trial) => [trial.number, trial]));
  const standIns = (skipped: TrialDetails["skipped"] = []): TrialRecord[] =>
    skipped.map(({ params, same_as }) => ({ ...(byNumber.get(same_as) as TrialRecord), params }));
  return [...trials.flatMap((trial) => [...standIns(detailsOf(trial).skipped), trial]), ...standIns(latest)];
}

/** Ends a trial with the result of an earlier one that built the same model. */
export function copyResult(trial: TrialRecord, original: TrialRecord): TrialRecord {
  const { given: _given, skipped: _skipped, ...measures } = original.details;
  const details = { ...trial.details, ...measures, same_as: original.number };
  const now = Date.now();
  return {
    ...trial,
    state: original.state,
    values: original.values,
    attempts: 1,
    details,
    startedAt: now,
    finishedAt: now,
  };
}
