import { join } from "node:path";
import { UNCONTROLLED } from "../src/common/control.js";
import { score } from "../src/evaluate/score.js";
import { parseParams } from "../src/quantize/scheme/scheme.js";
import { withSession } from "../src/runtime/session.js";
import { Reporter } from "../src/search/events.js";
import { gatherMaterials } from "../src/search/setup/materials.js";
import { Workbench } from "../src/search/trial/workbench.js";
import { benchFolder, type Case } from "./suite.js";

export interface Outcome {
  sqnr: number;
  /** CPU time from the prepared float model to the quantized one: weight ranges, passes over the data and fitting. */
  seconds: number;
}

async function openCase(keys: Case["keys"]): Promise<Workbench> {
  const scratch = benchFolder();
  const { materials } = await gatherMaterials(
    { ...keys, seed: 0, runtime: "cpu", place: String },
    scratch,
    new Reporter(),
  );
  const cache = { results: benchFolder(), claims: join(scratch, "claims") };
  return new Workbench(materials, { cache, scratch, threads: 1 });
}

/** One trial from a cold cache. It runs on this thread, where its CPU time can be told from the rest of a search's. */
export async function timeTrial(keys: Case["keys"], given: object): Promise<Outcome> {
  const bench = await openCase(keys);
  const [params, control] = [parseParams(given), UNCONTROLLED];
  await bench.quantizer.prepared(params, control);
  const started = process.cpuUsage();
  const { model } = await bench.quantizer.quantize(params, control);
  const { user, system } = process.cpuUsage(started);
  const job = { data: bench.evaluation(), reference: await bench.reference(control), control };
  const { values } = await withSession(model, {}, (session) =>
    score({ ...job, metrics: ["sqnr"], run: ({ feeds }) => session.run(feeds) }),
  );
  bench.close();
  return { sqnr: values.sqnr as number, seconds: (user + system) / 1e6 };
}
