import { join } from "node:path";
import { score } from "../src/evaluation/score.js";
import { Reporter } from "../src/execution/events.js";
import { parseParams } from "../src/quantization/config/scheme.js";
import { withSession } from "../src/runtime/session.js";
import { loadStudyInputs } from "../src/search/setup/study-inputs.js";
import { SolverContext } from "../src/trial/trial-context.js";
import { UNCONTROLLED } from "../src/util/control.js";
import { benchFolder, type Case } from "./suite.js";

export interface Outcome {
  sqnr: number;
  /** CPU time from the prepared float model to the quantized one: weight ranges, passes over the data and fitting. */
  seconds: number;
}

async function openCase(keys: Case["keys"]): Promise<SolverContext> {
  const scratch = benchFolder();
  const { studyInputs } = await loadStudyInputs(
    { ...keys, seed: 0, runtime: "cpu", place: String },
    scratch,
    new Reporter(),
  );
  const cache = { results: benchFolder(), claims: join(scratch, "claims") };
  return new SolverContext(studyInputs, { cache, scratch, threads: 1 });
}

/** One trial from a cold cache. It runs on this thread, where its CPU time can be told from the rest of a search's. */
export async function timeTrial(keys: Case["keys"], given: object): Promise<Outcome> {
  const context = await openCase(keys);
  const [params, control] = [parseParams(given), UNCONTROLLED];
  await context.quantizer.prepared(params, control);
  const started = process.cpuUsage();
  const { model } = await context.quantizer.quantize(params, control);
  const { user, system } = process.cpuUsage(started);
  const job = { data: context.evaluation(), reference: await context.reference(control), control };
  const { values } = await withSession(model, {}, (session) =>
    score({ ...job, metrics: ["sqnr"], run: ({ feeds }) => session.run(feeds) }),
  );
  context.close();
  return { sqnr: values.sqnr as number, seconds: (user + system) / 1e6 };
}
