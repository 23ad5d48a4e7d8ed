import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { type MetricName, readsNextTokens } from "../../src/evaluation/metrics/metrics.js";
import { expOfMinus } from "../../src/evaluation/metrics/softmax.js";
import { Reference } from "../../src/evaluation/reference.js";
import { type ScoreJob, score } from "../../src/evaluation/score.js";
import { int, type Model } from "../../src/onnx/graph.js";
import { floatTensor, int64Tensor } from "../../src/onnx/tensor.js";
import { channelObserver, histogramObserver, type Observer } from "../../src/quantization/statistics/observers.js";
import { createSession, type Tensors } from "../../src/runtime/session.js";
import { UNCONTROLLED } from "../../src/util/control.js";
import { StepCache } from "../../src/util/step-cache.js";
import { showNumber } from "../../src/util/words.js";
import { datasetOf, randomTensor, runModel } from "../support/models.js";
import { scratchFolder } from "../support/scratch.js";
import { sketch } from "../support/sketch.js";

const VOCABULARY = 50;
const IDS = { type: "int64" as const, shape: ["batch", "sequence"] };
const INPUTS = { input_ids: IDS, attention_mask: IDS };
const TEXTS = [
  [3, 7, 9, 4, 11],
  [5, 1, 8],
  [2, 6],
  [12, 13, 14, 15],
];

/** Row 0 is the padding token's, whose values would dominate any score. */
const FLOAT = randomTensor([VOCABULARY, VOCABULARY], 1, 2).data.fill(500, 0, VOCABULARY);
const ROUNDED = FLOAT.map(Math.round).fill(-500, 0, 9);
const rowOf = (table: Float32Array, token: number) => [...table.subarray(token * VOCABULARY, (token + 1) * VOCABULARY)];

function lookUp(table: Float32Array, last = "Identity") {
  return sketch(INPUTS, (g) =>
    g.op(last, [g.op("Gather", [floatTensor(table, [VOCABULARY, VOCABULARY]), "input_ids"])]),
  );
}

function padded(texts: number[][], side: "left" | "right" = "right"): Tensors {
  const ids = texts.flatMap((text) =>
    text.toSpliced(side === "left" ? 0 : text.length, 0, ...Array(6 - text.length).fill(0)),
  );
  const dims = [texts.length, 6];
  return { input_ids: { ...int64Tensor(ids), dims }, attention_mask: { ...int64Tensor(ids.map(Math.sign)), dims } };
}

function jobFor(metric: MetricName, batches: Tensors[], last?: string) {
  const folder = scratchFolder();
  const data = datasetOf(batches);
  const cache = new StepCache({ results: folder, claims: join(folder, "claims") }, 0);
  const counts = { floatRuns: 0 };
  const openSession = async () => {
    const session = await createSession(lookUp(FLOAT, last));
    const run: typeof session.run = (feeds, names) => {
      counts.floatRuns++;
      return session.run(feeds, names);
    };
    return { ...session, run };
  };
  const source = {
    identity: 0,
    data,
    cache,
    openSession,
    graph: () => lookUp(FLOAT, last).graph,
    nextTokens: readsNextTokens([metric]),
  };
  const run: ScoreJob["run"] = ({ feeds }) => runModel(lookUp(ROUNDED, last), feeds);
  return {
    job: { data, run, reference: new Reference(source), metrics: [metric], control: UNCONTROLLED },
    source,
    folder,
    counts,
  };
}

const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
const average = (values: number[]) => sum(values) / values.length;
const dot = (a: number[], b: number[]) => sum(a.map((value, at) => value * b[at]));
const logSoftmax = (row: number[]) => row.map((value) => value - Math.log(sum(row.map(Math.exp))));
const sqnr = (a: number[], b: number[]) => 10 * Math.log10(dot(a, a) / sum(a.map((value, at) => (value - b[at]) ** 2)));
const nextTokens = (table: Float32Array) =>
  TEXTS.flatMap((text) => text.slice(1).map((next, at) => logSoftmax(rowOf(table, text[at]))[next]));
const allValues = (table: Float32Array) => TEXTS.flat().flatMap((token) => rowOf(table, token));

function kl(token: number) {
  const [p, q] = [FLOAT, ROUNDED].map((table) => logSoftmax(rowOf(table, token)));
  return sum(p.map((log, at) => Math.exp(log) * (log - q[at])));
}
const MEAN_KL = average(TEXTS.map((text) => average(text.map(kl))));

function pooledCosine(text: number[]) {
  const [a, b] = [FLOAT, ROUNDED].map((table) =>
    rowOf(table, 0).map((_, at) => average(text.map((token) => rowOf(table, token)[at]))),
  );
  return dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
}

describe.each(["right", "left"] as const)("with padding on the %s", (side) => {
  it.each<[MetricName, number]>([
    ["sqnr", sqnr(allValues(FLOAT), allValues(ROUNDED))],
    ["kl", MEAN_KL],
    ["pooled_cos", average(TEXTS.map(pooledCosine))],
    ["perplexity", Math.exp(-average(nextTokens(ROUNDED)))],
    ["logprob_sqnr", sqnr(nextTokens(FLOAT), nextTokens(ROUNDED))],
  ])("%s is that of the texts alone", async (metric, expected) => {
    const { job } = jobFor(metric, [padded(TEXTS.slice(0, 3), side), padded(TEXTS.slice(3), side)]);
    expect(((await score(job)).values[metric] as number) / expected).toBeCloseTo(1, 5);
  });

  it("labels for each token are matched with the unpadded positions", async () => {
    const { job } = jobFor("accuracy", [padded(TEXTS, side)]);
    const batch = job.data.batch(0);
    const top = (row: number[]) => row.indexOf(Math.max(...row));
    const labels = Float64Array.from(batch.feeds.input_ids.data as BigInt64Array as never, (id) =>
      id ? top(rowOf(ROUNDED, Number(id))) : 0,
    );
    expect((await score({ ...job, data: { ...job.data, batch: () => ({ ...batch, labels }) } })).values.accuracy).toBe(
      1,
    );
  });
});

it("kl reads probabilities as it reads their logits", async () => {
  expect((await score(jobFor("kl", [padded(TEXTS)], "Softmax").job)).values.kl).toBeCloseTo(MEAN_KL, 5);
});

it("perplexity is refused without tokens", async () => {
  const { job, source } = jobFor("perplexity", [{ x: floatTensor([1, 2], [1, 2]) }]);
  const openSession = () => createSession(sketch({ x: [1, 2] }, (g) => g.relu("x")));
  await expect(score({ ...job, reference: new Reference({ ...source, openSession }) })).rejects.toThrow(/input_ids/);
});

it("a language model's reference takes one number a token", async () => {
  const { job, folder } = jobFor("perplexity", [padded(TEXTS)]);
  await score(job);
  const stored = readdirSync(folder).filter((name) => name.startsWith("outputs"));
  expect(sum(stored.map((name) => statSync(join(folder, name)).size))).toBe(4 * 6 * TEXTS.length);
});

it("the float model runs only on about the batches that are scored, and on each once", async () => {
  const { job, source, counts } = jobFor(
    "sqnr",
    Array.from({ length: 60 }, (_, at) => padded([TEXTS[at % 4]])),
  );
  const few = await score({ ...job, samples: 4 });
  expect([few.samples, counts.floatRuns]).toEqual([4, 5]);
  const all = await score({ ...job, reference: new Reference(source) });
  expect([all.samples, counts.floatRuns]).toEqual([60, 60]);
  expect(all.values.sqnr).toBeCloseTo(few.values.sqnr as number, 9);
});

describe("calibration statistics", () => {
  const model: Model = sketch(INPUTS, (g) => {
    const tokens = g.op("Gather", [floatTensor(FLOAT, [VOCABULARY, VOCABULARY]), "input_ids"]);
    return [
      tokens,
      g.op("Reshape", [tokens, [-1, VOCABULARY]]),
      g.op("ReduceMax", [tokens, [1]], { keepdims: int(0) }),
    ];
  });
  const tensors = [
    { tensor: "Gather0", rank: 3, axis: 2 },
    { tensor: "Reshape0", rank: 2, axis: 1 },
    { tensor: "ReduceMax0", rank: 2, axis: 1 },
  ];
  async function* results(observer: Observer<unknown>) {
    yield await runModel(observer.model, observer.feed(padded(TEXTS)));
  }

  it("leave padding out of the histograms of tensors that have the mask's axes", async () => {
    const observer = histogramObserver(
      model,
      tensors.map(({ tensor }) => tensor),
      (name) => (name === "Gather0" ? 3 : 2),
      1,
    );
    const histograms = [...(await observer.summarise(results(observer))).values()];
    const tokens = [Math.max(...allValues(FLOAT)), allValues(FLOAT).length];
    expect(histograms.map(({ max, counts }) => [max, sum([...counts])])).toEqual([
      tokens,
      tokens,
      [500, TEXTS.length * VOCABULARY],
    ]);
  });

  it("leave padding out of the channels' ranges", async () => {
    const observer = channelObserver(model, tensors);
    const largest = rowOf(FLOAT, 0).map((_, at) =>
      Math.max(0, ...TEXTS.flat().map((token) => rowOf(FLOAT, token)[at])),
    );
    expect((await observer.summarise(results(observer))).map(({ max }) => [...max])).toEqual([
      largest,
      largest,
      rowOf(FLOAT, 0),
    ]);
  });
});

it("the tabulated exponential has 11 digits", () => {
  fc.assert(
    fc.property(
      fc.integer({ min: 0, max: 39_999_999 }),
      (n) => Math.abs(expOfMinus(n / 1e6) * Math.exp(n / 1e6) - 1) < 2e-11,
    ),
  );
  expect([expOfMinus(Infinity), expOfMinus(NaN)]).toEqual([0, NaN]);
});

it("a cosine near 1 is printed with the digits that tell models apart", () => {
  expect([0.99987654, 0.9999991234, 0.9925, 0.98765, 1].map(showNumber)).toEqual([
    "0.999877",
    "0.999999123",
    "0.9925",
    "0.9877",
    "1",
  ]);
});
