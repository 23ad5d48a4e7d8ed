import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { runProcess } from "../../src/evaluation/evaluators/child-process.js";
import { scoreInOutput } from "../../src/evaluation/evaluators/run-evaluator.js";
import { type EvaluatorContext, InputError } from "../../src/index.js";
import { until } from "../support/cli.js";
import { runModel } from "../support/models.js";
import { countingEvaluator, EVALUATION, isRunning, tinyStudy } from "../support/study.js";

const SUM_OF_LOGITS = `export default async ({ run, data }) => {
  let [value, samples] = [0, 0];
  for (const batch of data) {
    value += (await run(batch.feeds)).head.data.reduce((sum, each) => sum + each);
    samples += batch.size;
  }
  return { value, samples, comment: "not a number" };
};`;

async function sumOfLogits(path: string) {
  const { head } = await runModel(path, { x: EVALUATION });
  return (head.data as Float32Array).reduce((sum, each) => sum + each);
}

test.each(["module", "function"])("a %s gets the model and the data, and may add metrics", async (kind) => {
  const study = tinyStudy({ n_trials: 2, direction: "maximize" });
  const path = study.write("score.mjs", SUM_OF_LOGITS);
  const { best, float } = await study.run({
    search_evaluator: kind === "module" ? path : (await import(path)).default,
  });
  expect(best?.value).toBe(Math.max(...study.trials().map(({ value }) => value as number)));
  expect(best?.value).toBeCloseTo(await sumOfLogits(join(study.out, "best_model.onnx")), 2);
  expect(float.value).toBeCloseTo(await sumOfLogits(study.keys.model_input), 2);
  expect([best?.metrics, float.metrics]).toEqual([{ samples: 64 }, { samples: 64 }]);
});

test.each([[[]], [["{model}"]]])("a command gets its words untouched, and the model's path: %j", async (place) => {
  const study = tinyStudy({ n_trials: 1, direction: "minimize" });
  const script = `const [word, path, ...rest] = process.argv.slice(2);
    console.log("loading 3 things");
    console.log(JSON.stringify({ value: require("fs").statSync(path).size, word: word.length, rest: rest.length }));`;
  const command = [process.execPath, study.write("score it.cjs", script), "$HOME; *", ...place];
  const { best, float } = await study.run({ search_evaluator: { command } });
  expect(best).toMatchObject({ value: best?.size_bytes, metrics: { word: 8, rest: 0 } });
  expect(float.value).toBe(statSync(study.keys.model_input).size);
});

test("a module that throws, gives NaN or exits fails its trial, and the search goes on", async () => {
  const study = tinyStudy({ direction: "minimize", n_trials: 4 });
  const script = `if (call === 1) throw new TypeError("boom");
    if (call === 2) return NaN;
    if (call === 3) { console.error("out of luck"); process.exit(7); }`;
  const { best } = await study.run({ search_evaluator: study.write("score.mjs", countingEvaluator(script)) });
  expect(study.trials().map(({ error }) => error)).toEqual([
    "the evaluator threw TypeError: boom",
    "the evaluator gave NaN, not a finite number or {value: number}",
    "the evaluator exited with code 7: out of luck",
    null,
  ]);
  expect(best?.number).toBe(3);
});

/** On a busy machine the time can be up before the evaluator begins, so this allows more until it has. */
async function timeOutOnce(study: ReturnType<typeof tinyStudy>, began: () => unknown) {
  await study.run({ n_trials: 1 });
  for (let n_trials = 2; !began(); n_trials++) await study.run({ n_trials, trial_timeout: 3 ** (n_trials - 2) });
  expect(study.trials().at(-1)).toMatchObject({ state: "failed", error: expect.stringMatching(/trial_timeout of/) });
}

test("trial_timeout ends a module that spins", async () => {
  const study = tinyStudy({ direction: "minimize" });
  const spin = 'if (call > 1) { writeFileSync(beside("pid"), String(process.pid)); for (;;); }';
  study.keys.search_evaluator = study.write("score.mjs", countingEvaluator(spin));
  const pidFile = study.write("pid", "");
  const pid = () => Number(readFileSync(pidFile, "utf8"));
  await timeOutOnce(study, pid);
  expect(isRunning(pid())).toBe(false);
});

test("trial_timeout stops waiting for a function that hangs", async () => {
  let calls = 0;
  const search_evaluator = () => (++calls > 2 ? new Promise<number>(() => {}) : 1);
  await timeOutOnce(tinyStudy({ direction: "minimize", search_evaluator }), () => calls > 2);
});

test("a function's own file error fails only its trial", async () => {
  const study = tinyStudy({ direction: "minimize", n_trials: 2 });
  let calls = 0;
  const search_evaluator = ({ modelPath }: EvaluatorContext) =>
    readFileSync(++calls === 2 ? join(modelPath, "inside") : modelPath).length;
  await study.run({ search_evaluator });
  expect(study.trials().map(({ state }) => state)).toEqual(["failed", "complete"]);
});

test("an evaluator that could score nothing is refused before any trial", async () => {
  const study = tinyStudy({ direction: "minimize" });
  for (const [search_evaluator, message] of [
    [study.write("broken.mjs", "export default ("), /broken\.mjs can't be loaded: SyntaxError/],
    [study.write("named.mjs", "export const score = () => 1;"), /must export a function as its default/],
    [{ command: ["python3 score.py"] as string[] }, /No shell is used/],
  ] as const) {
    const error = await study.run({ search_evaluator }).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
    expect(study.trials()).toEqual([]);
  }
});

describe.skipIf(process.platform === "win32")("a command's own children", () => {
  test("end with it", async () => {
    const { folder, write } = tinyStudy();
    const stop = new AbortController();
    const pidFile = write("pid", "");
    const ended = runProcess({ command: ["sh", "-c", "sleep 600 & echo $! > pid; wait"], folder, signal: stop.signal });
    await until(() => readFileSync(pidFile, "utf8"));
    stop.abort();
    await expect(ended).rejects.toThrow("stopped");
    await until(() => !isRunning(Number(readFileSync(pidFile, "utf8"))));
  });

  test("are not waited for if they are daemons", async () => {
    const script = `const daemon = require("child_process").spawn("sleep", ["600"], { detached: true, stdio: "inherit" });
      daemon.unref();
      console.log(daemon.pid);`;
    const pid = Number((await runProcess({ command: [process.execPath, "-e", script] })).stdout);
    expect(isRunning(pid)).toBe(true);
    process.kill(pid);
  });
});

test.each([
  ["0.93\n", 0.93],
  ["epoch 1\r\ntop1:0.93\r\n\r\n", 0.93],
  ["10%\r100%\rmean = 4.2 ms", 4.2],
  ["loss -1.5e-3", -0.0015],
  ["loss \u22120.5", -0.5],
  ["\x1b[32maccuracy: 93.5%\x1b[0m\n", 93.5],
  ['{"value": 2, "metrics": {"f1": 1}}', 2],
])("the score in %j is %d", (output, value) => expect(scoreInOutput(output).value).toBe(value));

test.each(["", "0.9\ndone", "0,93", "1,234.5", "93/100", "93 / 100", "v1.2.3", "nan", '{"score": 1}'])(
  "%j holds no score",
  (output) => expect(() => scoreInOutput(output)).toThrow(/the evaluator/),
);
