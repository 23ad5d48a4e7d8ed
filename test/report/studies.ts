import { join } from "node:path";
import { openStorage } from "../../src/optimizer/storage/sqlite.js";
import type { Storage, TrialRecord } from "../../src/optimizer/storage/storage.js";
import type { Coverage } from "../../src/quantization/planning/coverage.js";
import { type Outcome, type Setup, writeNote } from "../../src/search/results/notes.js";
import type { JsonObject } from "../../src/util/json.js";
import { createRandom } from "../../src/util/random.js";

export const HOSTILE = `</script><img src=x onerror="window.injected=1"><!--'&amp;\\`;
const START = 1_700_000_000_000;

export function trial(
  number: number,
  value: number,
  params: JsonObject,
  changes: Partial<TrialRecord> = {},
): TrialRecord {
  const startedAt = START + 1000 * Math.floor(number / 2);
  const failed = changes.state === "failed";
  return {
    number,
    stage: "search",
    state: "complete",
    params,
    values: failed ? null : [value],
    error: null,
    attempts: 1,
    startedAt,
    finishedAt: startedAt + 600 + 40 * (number % 9),
    ...changes,
    details: failed ? {} : { value, size_bytes: 100_000, samples: 200, worker: "box/1/1", ...changes.details },
  };
}

/** Two stages, with failures and estimates. Per-channel weights are worth 14 dB, and MinMax 3. */
export function sampledTrials(count: number): TrialRecord[] {
  const random = createRandom("trials");
  const pick = <Item>(...items: Item[]) => items[Math.floor(random() * items.length)];
  return Array.from({ length: count }, (_, number) => {
    const [granularity, method] = [pick("Channel", "Tensor"), pick("MinMax", "Percentile", "Entropy")];
    const rate = number >= 0.7 * count ? 10 ** (-4 + 3 * random()) : undefined;
    const params = {
      activation_params: { calibration_method: method, ...(method === "Percentile" && { percentile: 99 + random() }) },
      weight_params: { quant_granularity: granularity },
      cle_algo: pick("cle", null),
      ...(rate && { algorithms: "adaround", adaround_params: { learning_rate: rate } }),
    };
    const tuning = rate ? 2 - Math.abs(Math.log10(rate) + 2) : 0;
    const value = 20 + (granularity === "Channel" ? 14 : 0) + (method === "MinMax" ? 3 : 0) + tuning + random();
    const stage = rate ? "finetune" : "calibration";
    if (number % 13 === 7) return trial(number, 0, params, { stage, state: "failed", error: "the evaluator exited" });
    return trial(number, value, params, { stage, state: value < 21 ? "pruned" : "complete" });
  });
}

/** Each step gives four bits to more of `layers`, and loses score. */
export function shrinkingTrials(first: number, count: number, layers: string[]): TrialRecord[] {
  return Array.from({ length: count }, (_, step) => {
    const lowered = layers.slice(0, Math.ceil((layers.length * (step + 1)) / count));
    const params = {
      specific_layer_config: Object.fromEntries(lowered.map((name) => [name, { weight: "Int4Spec" }])),
      exclude: layers.slice(lowered.length),
    };
    const details = { size_bytes: Math.round(95_000 - (45_000 * step) / count), latency_ms: 1 + (step % 3) / 4 };
    return trial(first + step, 37 - (12 * step ** 2) / count ** 2, params, { stage: "size", details });
  });
}

export function layerNames(count: number) {
  return Array.from({ length: count }, (_, at) => `/blocks.${at}/conv/Conv`);
}

function coverageOf(names: string[]): Coverage {
  const layers = names.map((name, at) => ({
    name,
    op: "Conv",
    parameters: 100 * (at + 1),
    weight: ["int8", "int4", "float32"][at % 3],
    activation: "uint8",
    weight_sqnr: [45 + (at % 5), 21 + (at % 4), null][at % 3],
    activation_sqnr: 35 + (at % 7),
  }));
  return { layers, float_ops: { Softmax: 1 }, float_parameter_share: 0.1, simulated_formats: [], overflow_layers: [] };
}

export interface Sketch {
  trials?: TrialRecord[];
  setup?: Partial<Setup>;
  floatValue?: number;
  /** A trial's number, or null for the float model. The default is the trial with the best score. */
  best?: number | null;
  layers?: string[];
  outcome?: Partial<Outcome>;
}

export function fillStore(store: Storage, folder: string, sketch: Sketch) {
  const { trials = [], layers = layerNames(6), floatValue = null } = sketch;
  const setup: Setup = {
    study_name: "AutoSearch",
    version: "1.0.0",
    model: join(folder, "../models/net.onnx"),
    calib_data: join(folder, "../calib.npz"),
    metric: { name: "sqnr", direction: "maximize", unit: "dB" },
    objectives: ["metric"],
    sampler: "TPE",
    search_space: {},
    seed: 0,
    n_jobs: 2,
    batch_size: 8,
    samples: { calibration: 64, evaluation: 200 },
    machine: { host: "box", cpu: { model: "Some CPU", exact_int8: true }, runtime: "cpu 1.31.0" },
    ...sketch.setup,
  };
  const sign = setup.metric.direction === "maximize" ? -1 : 1;
  const ranked = trials
    .filter(({ state }) => state === "complete")
    .sort((a, b) => sign * (Number(a.details.value) - Number(b.details.value)));
  const number = sketch.best === undefined ? ranked[0]?.number : sketch.best;
  const size_bytes = Number(trials.find((each) => each.number === number)?.details.size_bytes);
  const quantized = { size_bytes, coverage: coverageOf(layers), latency: { ms: 1, float_ms: 2.5 } };
  store.atomically(() => {
    for (const each of trials) store.putTrial(each);
    writeNote(store, "setup", setup);
    writeNote(store, "float", { value: floatValue, metrics: {}, size_bytes: 400_000, latency_ms: 2.5 });
    writeNote(store, "outcome", {
      stop_reason: "n_trials",
      warnings: [],
      outdated: [],
      seconds: 12,
      ...sketch.outcome,
    });
    if (number === undefined) return;
    writeNote(store, "best", {
      number,
      hash: "",
      warnings: [],
      size_bytes: 400_000,
      ...(number !== null && quantized),
    });
    if (!sketch.outcome?.goal) return;
    const measured = layers.map((name, at) => ({ name, sqnr: 30 + ((at * 7) % 23) }));
    writeNote(store, "sensitivity", { method: "One layer at a time at 4 bits.", layers: measured });
  });
}

/** Writes a study's database into `folder`, as a search would have left it. */
export function writeStudy(folder: string, sketch: Sketch) {
  const location = { folder, database: join(folder, "auto_search.db") };
  const store = openStorage(location.database);
  fillStore(store, folder, sketch);
  store.close();
  return location;
}

const GOAL = { optimize: "size", bound: 30, met: true, message: "It stays within 30 dB." } as const;
const DISTANCE = { name: "L2", direction: "minimize" } as const;

export const SKETCHES = {
  "no trials": () => ({ outcome: { stop_reason: undefined } }),
  "one trial": () => ({ trials: sampledTrials(1) }),
  "two stages": () => ({ trials: sampledTrials(60) }),
  "5,000 trials": () => ({ trials: sampledTrials(5000) }),
  "only failures": () => ({
    trials: [0, 1, 2].map((number) => trial(number, 0, { x: number }, { state: "failed", error: "out of memory" })),
  }),
  "equal scores": () => ({
    trials: [0, 1, 2, 3, 4, 5, 6].map((number) => trial(number, 0.9, { x: number, y: number % 2 })),
    setup: { metric: { name: "accuracy", direction: "maximize" } },
    floatValue: 0.9,
  }),
  "a zero and an outlier": () => ({
    trials: Array.from({ length: 20 }, (_, x) =>
      trial(x, [1e30, 0][x - 4] ?? 0.002 * 1.5 ** ((x * 7) % 20), { x, y: x % 3 }),
    ),
    setup: { metric: DISTANCE },
    floatValue: 0,
  }),
  "a size goal": () => ({
    trials: [...sampledTrials(20), ...shrinkingTrials(20, 16, layerNames(300))],
    layers: layerNames(300),
    best: 32,
    outcome: { goal: GOAL },
  }),
  "a budget": () => ({
    trials: [0.9931, 0.99952, 0.99987, 0.99971, 0.99995, 0.9984].map((value, at) => {
      const costs = { size_bytes: [100, 102, 104, 103, 131, 88][at] * 1000, ...(at > 2 && { latency_ms: at / 3 }) };
      return trial(at, value, { smooth_alpha: at / 10 }, { details: costs });
    }),
    best: 2,
    setup: { metric: { name: "pooled_cos", direction: "maximize" } },
    floatValue: 1,
    outcome: {
      budget: {
        max_size_bytes: 105_000,
        max_latency_ms: 1.1,
        met: true,
        message: "It is within 105 kB and 1.1 ms.",
        plain: { trial: 0, size_bytes: 100_000, latency_ms: 0.95 },
      },
    },
  }),
  "the float model as the answer": () => ({
    trials: sampledTrials(6),
    best: null,
    outcome: { goal: { ...GOAL, bound: 60, message: "No quantized model is good enough." } },
  }),
  "three objectives": () => ({
    trials: shrinkingTrials(0, 12, layerNames(12)).map((each) => {
      return { ...each, values: [each.details.value, each.details.size_bytes, each.details.latency_ms] as number[] };
    }),
    setup: { objectives: ["metric", "size", "latency"] },
  }),
  "hostile names": () => ({
    trials: Array.from({ length: 12 }, (_, at) => {
      const params = { [HOSTILE]: [HOSTILE, "constructor"][at % 2], exclude: [[HOSTILE], ["__proto__"], []][at % 3] };
      const changes = at === 5 ? ({ state: "failed", error: HOSTILE } as const) : { details: { worker: HOSTILE } };
      return trial(at, 30 + at / 10 - 9 * (at % 2), params, { stage: at < 6 ? HOSTILE : "toString", ...changes });
    }),
    layers: [HOSTILE, "constructor", "__proto__", "a\u0001b"],
    setup: { study_name: HOSTILE, model: HOSTILE, metric: { name: HOSTILE, direction: "maximize", unit: HOSTILE } },
    outcome: { warnings: [HOSTILE], goal: { ...GOAL, message: HOSTILE } },
  }),
} satisfies Record<string, () => Sketch>;
