import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import sharp from "sharp";
import { describe, expect, it } from "vitest";
import { ints } from "../../src/onnx/graph.js";
import { floatTensor } from "../../src/onnx/tensor.js";
import { isNearChance } from "../../src/search/setup/label-check.js";
import { save } from "../support/classifier.js";
import { fileWith, range } from "../support/data.js";
import { buildModel, node } from "../support/models.js";
import { tinyStudy } from "../support/study.js";

it.each([
  [0.1, 0.1, 200, true],
  [0.41, 0.1, 200, false],
  [0.55, 0.5, 200, true],
  [0.7, 0.5, 200, false],
  [0.5, 0.5, 4, false],
  [0.01, 0.001, 100, true],
  [0.15, 0.001, 1000, false],
  [1, 1, 100, false],
])("%f with a chance of %f on %i samples is near chance: %s", (rate, chance, samples, expected) => {
  expect(isNearChance(rate, chance, samples)).toBe(expected);
});

describe("a model that names the brightest of three colours", () => {
  const PIXELS = { red: [200, 0, 0], green: [0, 200, 0], blue: [0, 0, 200] };
  const model = buildModel({
    inputs: { x: ["batch", 3, 1, 1] },
    nodes: [node("Conv", ["x", "w"], "conv", { pads: ints([0, 0, 0, 0]) }), node("Flatten", ["conv"], "scores")],
    constants: { w: floatTensor([1, 0, 0, 0, 1, 0, 0, 0, 1], [3, 3, 1, 1]) },
  });
  model.graph.outputs = [{ name: "scores", type: "float32", shape: ["batch", 3] }];

  /** A study of train/ and val/, whose class folders hold the given colours. */
  async function studyOf(folders: Record<string, keyof typeof PIXELS>) {
    const study = tinyStudy();
    const root = join(study.folder, "images");
    for (const [name, colour] of Object.entries(folders)) {
      const raw = { height: 1, width: 1, channels: 3 } as const;
      const png = await sharp(Uint8Array.from(PIXELS[colour]), { raw }).png().toBuffer();
      for (const at of range(12))
        for (const split of ["train", "val"]) fileWith(`${split}/${name}/${at}.png`, png, root);
    }
    const keys = { model_input: save(study.folder, "colours.onnx", model), calib_data: root, eval_data: null };
    const run: typeof study.run = (more) =>
      study.run({ ...keys, preprocess: { scale: 1 }, search_metric: "accuracy", n_trials: 1, ...more });
    return { ...study, run };
  }

  it("is refused with labels in sorted order, and scored once its classes are given", async () => {
    const study = await studyOf({ red: "red", green: "green", blue: "blue" });
    const refused = study.run({ search_space: null });
    await expect(refused).rejects.toThrow(/accuracy is 0\.3333 on 36 samples, no better than chance.*--classes/);
    expect(existsSync(join(study.out, "best_model.onnx"))).toBe(false);
    await study.run({ classes: study.write("classes.txt", "red\ngreen\nblue\n") });
    expect(study.trials().map(({ value }) => value)).toEqual([1]);
    expect(JSON.parse(readFileSync(join(study.out, "best_params.json"), "utf8")).classes).toEqual(Object.keys(PIXELS));
  });

  it("is only warned of when another metric ranks the trials", async () => {
    const study = await studyOf({ red: "red", green: "green", blue: "blue" });
    expect((await study.run({ search_metric: "agreement" })).warnings.join()).toMatch(/no better than chance/);
  });

  it("shows whether sorted order is right when a class is absent", async () => {
    const shifted = await studyOf({ a: "red", c: "blue" });
    await expect(shifted.run()).rejects.toThrow(/has 2 classes and the model has 3/);
    const first = await studyOf({ a: "red", b: "green" });
    await first.run();
    expect(first.trials().map(({ value }) => value)).toEqual([1]);
  });
});
