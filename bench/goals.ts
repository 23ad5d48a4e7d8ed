import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import type { Dataset } from "../src/data/core/dataset.js";
import { openData } from "../src/data/open.js";
import { packData } from "../src/data/pack.js";
import { timeAgainst } from "../src/evaluation/latency.js";
import { loadModel } from "../src/onnx/load.js";
import { floatTensor } from "../src/onnx/tensor.js";
import { withSession } from "../src/runtime/session.js";
import type { BestModel } from "../src/search/results/summary.js";
import { UNCONTROLLED } from "../src/util/control.js";
import type { Section } from "./section.js";
import { benchFolder, type Case, runStudy, suiteCases } from "./suite.js";

const FASHION = "/usr/share/datasets/fashion-mnist";
const PIXELS = 28 * 28;
const TIMING_MS = 3000;
const MAX_DROP = 0.01;
const MOST_UNSEEN_DROP = 0.015;

const TARGETS: Record<"size" | "latency", Record<string, number>> = {
  size: { "fashion-mobilenet": 0.28, "fashion-resnet": 0.18, "fashion-vit": 0.25 },
  latency: {
    "fashion-mobilenet": 1,
    "fashion-resnet": 0.7,
    "fashion-vit": 1,
    mnist: 1,
    "ocr-direction": 1,
    "ocr-text": 0.7,
  },
};

interface Labelled {
  pixels: Uint8Array;
  label: number;
}

async function withData<Result>(
  { keys }: Case,
  path: string,
  preprocess: Case["keys"]["preprocess"],
  use: (data: Dataset) => Result,
): Promise<Result> {
  const { inputs } = loadModel(keys.model_input).model.graph;
  const packed = await packData(path, { inputs, directory: benchFolder(), role: path });
  const data = openData(packed.path, { inputs, preprocess, batchSize: keys.batch_size });
  try {
    return use(data);
  } finally {
    data.close();
  }
}

/** Fashion-MNIST's test images, less any that has the same pixels as one of the case's own. */
async function unseenImages(each: Case): Promise<Labelled[] | undefined> {
  const files = ["images-idx3", "labels-idx1"].map((part) => join(FASHION, `t10k-${part}-ubyte.gz`));
  if (!each.name.startsWith("fashion-") || !files.every(existsSync)) return undefined;
  const keyOf = (pixels: ArrayLike<number>): string => Buffer.from(Uint8Array.from(pixels)).toString("latin1");
  const seen = new Set<string>();
  for (const path of [each.keys.calib_data, each.keys.eval_data]) {
    await withData(each, path, undefined, (data) => {
      for (let index = 0; index < data.batchCount; index++) {
        const values = Object.values(data.batch(index).feeds)[0].data as Float32Array;
        for (let at = 0; at < values.length; at += PIXELS) seen.add(keyOf(values.subarray(at, at + PIXELS)));
      }
    });
  }
  // IDX files open with 16 and 8 bytes of header.
  const [images, labels] = files.map((file, at) => gunzipSync(readFileSync(file)).subarray([16, 8][at]));
  return Array.from(labels, (label, at) => ({ label, pixels: images.subarray(at * PIXELS, (at + 1) * PIXELS) })).filter(
    ({ pixels }) => !seen.has(keyOf(pixels)),
  );
}

function accuracyOn(path: string, images: Labelled[], batchSize: number): Promise<number> {
  return withSession(path, {}, async (session) => {
    let right = 0;
    for (let from = 0; from < images.length; from += batchSize) {
      const batch = images.slice(from, from + batchSize);
      const values = Float32Array.from(Buffer.concat(batch.map(({ pixels }) => pixels)), (pixel) => pixel / 255);
      const [logits] = Object.values(await session.run({ image: floatTensor(values, [batch.length, 1, 28, 28]) }));
      right += batch.filter(({ label }, row) => {
        const scores = (logits.data as Float32Array).subarray(row * logits.dims[1], (row + 1) * logits.dims[1]);
        return scores.indexOf(Math.max(...scores)) === label;
      }).length;
    }
    return right / images.length;
  });
}

async function latencyRatio(each: Case, path: string): Promise<number> {
  const { feeds } = await withData(each, each.keys.eval_data, each.keys.preprocess, (data) => data.batch(0));
  const { ratio } = await withSession(each.keys.model_input, {}, (float) =>
    withSession(path, {}, (best) => timeAgainst(float, best, feeds, TIMING_MS, UNCONTROLLED)),
  );
  return ratio;
}

async function rowFor(each: Case, optimize: "size" | "latency"): Promise<Section["rows"][number]> {
  const { name, keys, evaluator, peer } = each;
  const scoring = evaluator ? { search_evaluator: evaluator, direction: "maximize" } : { search_metric: "accuracy" };
  const { summary, seconds, folder } = await runStudy({ ...keys, ...scoring, max_drop: MAX_DROP, optimize, n_jobs: 2 });
  const [best, path] = [summary.best as BestModel, join(folder, "best_model.onnx")];
  const isFloat = best.params === null;
  const ratios = {
    size: best.size_bytes / summary.float.size_bytes,
    latency: isFloat ? 1 : await latencyRatio(each, path),
  };
  const unseen = await unseenImages(each);
  const accuracy = (model: string): Promise<number> => accuracyOn(model, unseen ?? [], keys.batch_size);
  const unseenDrop = unseen && (await accuracy(keys.model_input)) - (await accuracy(path));
  const target = TARGETS[optimize][name];
  const misses = [
    ...(ratios[optimize] > target ? [optimize] : []),
    ...(!summary.goal?.met || (unseenDrop ?? 0) > MOST_UNSEEN_DROP ? ["accuracy"] : []),
    ...(seconds > (name === "ocr-text" ? 900 : 300) ? ["time"] : []),
  ];
  return [
    name,
    isFloat ? "1 (the float model)" : ratios[optimize].toFixed(3),
    target,
    (optimize === "size" ? peer.bytes / summary.float.size_bytes : peer.latencyRatio).toFixed(2),
    ratios[optimize === "size" ? "latency" : "size"].toFixed(2),
    ((summary.float.value as number) - (best.value as number)).toFixed(4),
    unseenDrop === undefined ? "not measured" : `${unseenDrop.toFixed(4)} on ${unseen?.length}`,
    summary.trials.complete + summary.trials.failed,
    seconds.toFixed(0),
    misses.length > 0 ? `missed: ${misses.join(", ")}` : unseen ? "met" : "met, but not checked on unseen data",
  ];
}

export async function goalBench(sharedFolder: string): Promise<Section[]> {
  const sections: Section[] = [];
  for (const optimize of ["size", "latency"] as const) {
    const rows: Section["rows"] = [];
    for (const each of suiteCases(sharedFolder))
      if (each.name in TARGETS[optimize]) rows.push(await rowFor(each, optimize));
    const other = optimize === "size" ? "latency" : "size";
    sections.push({
      title: `The ${optimize === "size" ? "smallest" : "fastest"} model within ${MAX_DROP} of the float accuracy`,
      method:
        `\`max_drop: ${MAX_DROP}\` and \`optimize: ${optimize}\`, with the default budget, 2 jobs and a cold cache. ` +
        `Latency is timed afresh on the saved file, on one thread, in turns with the float model for ${TIMING_MS / 1000} s. ` +
        "The unseen samples are Fashion-MNIST's test images that are in neither the calibration nor the evaluation " +
        `data. To meet its target, a case may drop ${MOST_UNSEEN_DROP} there, and take 5 minutes (ocr-text: 15). ` +
        "The peer is ONNX Neural Compressor 1.0's best of six int8 models, recorded elsewhere.",
      columns: [
        ...["case", `${optimize} ÷ float`, "target", "peer", `${other} ÷ float`],
        ...["drop, evaluation data", "drop, unseen", "trials", "seconds", "result"],
      ],
      rows,
      notes: [
        ...(existsSync(FASHION)
          ? []
          : [`**Nothing was scored on unseen samples**: install Debian's dataset-fashion-mnist.`]),
        ...(optimize === "latency"
          ? ["mnist and the OCR cases have no labelled samples beyond their evaluation data."]
          : []),
      ],
    });
  }
  return sections;
}
