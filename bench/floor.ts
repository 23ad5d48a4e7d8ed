import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Worker } from "node:worker_threads";
import { openData } from "../src/data/open.js";
import { Reporter } from "../src/execution/events.js";
import { Workspace } from "../src/execution/local/pool.js";
import type { Tensors } from "../src/runtime/session.js";
import { loadStudyInputs } from "../src/search/setup/study-inputs.js";
import type { StudyInputs } from "../src/trial/job.js";
import type { JsonObject } from "../src/util/json.js";
import { benchFolder, type Case } from "./suite.js";

type Role = "calibration" | "evaluation";

function batchesOf(studyInputs: StudyInputs, role: Role): Tensors[] {
  const data = openData(studyInputs[role]?.path as string, studyInputs);
  const batches = Array.from({ length: data.batchCount }, (_, index) => structuredClone(data.batch(index).feeds));
  data.close();
  return batches;
}

/**
 * Builds the trials' models, and returns how to measure the least seconds that their study could take: a float pass
 * over each set of data, and each model loaded and run on the evaluation data, with no core ever idle.
 */
export async function floorOf(keys: Case["keys"], trials: JsonObject[], cores: number): Promise<() => Promise<number>> {
  const workspace = new Workspace({ jobs: cores });
  try {
    const ingredients = { ...keys, seed: 0, runtime: "cpu", place: String };
    const { studyInputs } = await loadStudyInputs(ingredients, workspace.scratch, new Reporter());
    const folder = benchFolder();
    const models = await Promise.all(
      trials.map(async (params, number) => {
        const path = join(folder, `${number}.onnx`);
        writeFileSync(path, (await workspace.pool.run(studyInputs, "build", params)).bytes);
        return path;
      }),
    );
    const passes = [
      { model: keys.model_input, data: "calibration" },
      ...[keys.model_input, ...models].map((model) => ({ model, data: "evaluation" })),
    ];
    const batches = {
      calibration: batchesOf(studyInputs, "calibration"),
      evaluation: batchesOf(studyInputs, "evaluation"),
    };
    return async () => {
      const workerData = { passes, batches, next: new Int32Array(new SharedArrayBuffer(4)) };
      const threads = Array.from({ length: cores }, () => {
        return once(new Worker(new URL("floor-thread.mjs", import.meta.url), { workerData, execArgv: [] }), "message");
      });
      return (await Promise.all(threads)).reduce((sum, [milliseconds]) => sum + milliseconds, 0) / 1000 / cores;
    };
  } finally {
    await workspace.close();
  }
}
