import type { TrialRecord } from "../../../optimizer/storage/storage.js";
import type { Outline } from "../../../sensitivity/outline.js";
import type { ProbeResult } from "../../../sensitivity/probe.js";
import type { Variant } from "../../../sensitivity/variants.js";
import { canonicalJson, type JsonObject } from "../../../util/json.js";
import type { SearchContext } from "../../setup/search-context.js";
import { probeSampleCount, runProbes } from "../probing.js";
import type { Stage } from "../strategy.js";
import type { AcceptanceTest } from "./acceptance.js";

/** The state shared by the stages that follow the base stage. */
export interface GoalContext {
  search: SearchContext;
  acceptance: AcceptanceTest;
  /** The base scheme, which these stages vary layer by layer. */
  base: JsonObject;
  /** Returns the trials of the base stage, and those derived from the current base scheme. */
  trials(): TrialRecord[];
  /** Creates a stage whose budget is `share(left)`, where `left` is the number of trials that earlier stages left. */
  stage(name: string, share: (left: number) => number, propose: Stage["propose"]): Stage;
  /** Computes a value once per base scheme and stores it in the study, so that a resumed search takes the same path. */
  once<Value>(key: string, compute: () => Promise<Value>): Promise<Value>;
}

export function outlineOf({ search, base, once }: GoalContext): Promise<Outline> {
  return once("outline", () => search.pool.run(search.studyInputs, "outline", base, { signal: search.signal }));
}

/** Measures the variants on a subset of the evaluation data that suits the model's size. */
export async function probeLayers(
  { search }: GoalContext,
  outline: Outline,
  params: JsonObject,
  variants: Variant[],
): Promise<{ readings: ProbeResult[]; samples: number }> {
  const { batchSize } = search.studyInputs;
  const available = search.samples;
  const batches = Math.ceil(Math.min(available, probeSampleCount(outline, variants.length)) / batchSize);
  const samples = Math.min(available, batches * batchSize);
  search.reporter.note(`Measuring how sensitive each layer is, on ${samples} samples.`);
  return { readings: await runProbes(search, { params, variants, batches }), samples };
}

/** Proposes each of these configurations once, in order. */
export function proposeInOrder(list: readonly JsonObject[]): Stage["propose"] {
  return (history) => {
    const tried = new Set(history.map(({ params }) => canonicalJson(params)));
    const params = list.find((each) => !tried.has(canonicalJson(each)));
    return params && { params };
  };
}
