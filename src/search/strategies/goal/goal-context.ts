import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import type { Outline } from "../../../sensitivity/outline.js";
import type { Reading } from "../../../sensitivity/probe.js";
import type { Variant } from "../../../sensitivity/variants.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import type { SearchContext } from "../../setup/search-context.js";
import { runProbes, subsetFor } from "../probing.js";
import type { Stage } from "../strategy.js";
import type { AcceptanceTest } from "./acceptance.js";

/** What the stages after the first work from. */
export interface GoalContext {
  search: SearchContext;
  acceptance: AcceptanceTest;
  /** The scheme that they vary. */
  base: JsonObject;
  /** The trials that count: the base stage's, and those made from this base. */
  trials(): TrialRecord[];
  /** A stage that may use `share(left)` of the trials that the stages before it have left. */
  stage(name: string, share: (left: number) => number, propose: Stage["propose"]): Stage;
  /** Computes something once for this base, and keeps it in the study, so that a resumed search goes the same way. */
  once<Value>(key: string, compute: () => Promise<Value>): Promise<Value>;
}

export function outlineOf({ search, base, once }: GoalContext): Promise<Outline> {
  return once("outline", () => search.pool.run(search.studyInputs, "outline", base, { signal: search.signal }));
}

/** Probes on a subset that suits the model's size. */
export async function probeLayers(
  { search }: GoalContext,
  outline: Outline,
  params: JsonObject,
  variants: Variant[],
): Promise<{ readings: Reading[]; samples: number }> {
  const { batchSize } = search.studyInputs;
  const available = search.samples;
  const batches = Math.ceil(Math.min(available, subsetFor(outline, variants.length)) / batchSize);
  const samples = Math.min(available, batches * batchSize);
  search.reporter.note(`Measuring how sensitive each layer is, on ${samples} samples.`);
  return { readings: await runProbes(search, { params, variants, batches }), samples };
}

/** Proposes each of these once, in order. */
export function inTurn(list: readonly JsonObject[]): Stage["propose"] {
  return (history) => {
    const tried = new Set(history.map(({ params }) => canonicalJson(params)));
    const params = list.find((each) => !tried.has(canonicalJson(each)));
    return params && { params };
  };
}
