import { canonicalJson, type JsonObject } from "../../common/json.js";
import type { TrialRecord } from "../../store/store.js";
import type { Outline } from "../analyze/outline.js";
import type { Reading } from "../analyze/probe.js";
import { runProbes, subsetFor } from "../analyze/probing.js";
import type { Variant } from "../analyze/rules.js";
import type { Search } from "../context.js";
import type { Stage } from "../stages/stage.js";
import type { Judge } from "./judge.js";

/** What the stages after the first work from. */
export interface Campaign {
  search: Search;
  judge: Judge;
  /** The scheme that they vary. */
  base: JsonObject;
  /** The trials that count: the base stage's, and those made from this base. */
  trials(): TrialRecord[];
  /** A stage that may use `share(left)` of the trials that the stages before it have left. */
  stage(name: string, share: (left: number) => number, propose: Stage["propose"]): Stage;
  /** Computes something once for this base, and keeps it in the study, so that a resumed search goes the same way. */
  once<Value>(key: string, compute: () => Promise<Value>): Promise<Value>;
}

export function outlineOf({ search, base, once }: Campaign): Promise<Outline> {
  return once("outline", () => search.pool.run(search.materials, "outline", base, { signal: search.signal }));
}

/** Probes on a subset that suits the model's size. */
export async function probeLayers(
  { search }: Campaign,
  outline: Outline,
  params: JsonObject,
  variants: Variant[],
): Promise<{ readings: Reading[]; samples: number }> {
  const { batchSize } = search.materials;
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
