import { create, toBinary } from "@bufbuild/protobuf";
import { AttributeProtoSchema, AttributeProto_AttributeType as AttributeType, TypeProtoSchema } from "onnx-buf";
import { expect, test } from "vitest";
import { type Attribute, int, type Model } from "../../src/onnx/graph.js";
import { loadModel } from "../../src/onnx/load.js";
import { stringsIn, stringTensor } from "../../src/onnx/strings.js";
import { floatTensor, numbersOf } from "../../src/onnx/tensor.js";
import { compareModels } from "../../src/tools/compare/compare.js";
import { save } from "../support/classifier.js";
import { dataRefusal, fileWith, input, loadData, range } from "../support/data.js";
import { randomTensor, runModel } from "../support/models.js";
import { type Sketch, sketch } from "../support/sketch.js";
import { tinyStudy } from "../support/study.js";

const WORDS = range(40).map((at) => `wörd ${at}`);
const numbers = (seed: number) => [{ x: randomTensor([seed === 3 ? 256 : 32, 8], seed) }];
const words = (step: number) => [{ x: range(40).map((at) => [WORDS[at], WORDS[(at * step) % 40]]) }];

function strings(name: string, values: string[]): Record<string, Attribute> {
  const proto = create(AttributeProtoSchema, {
    name,
    type: AttributeType.STRINGS,
    strings: values.map((text) => Buffer.from(text)),
  });
  return { [name]: { kind: "opaque", value: toBinary(AttributeProtoSchema, proto) } };
}

const FLOATS = { value: { case: "tensorType", value: { elemType: 1 } } } as const;
const SCALAR = { value: { case: "tensorType", value: { elemType: 1, shape: {} } } } as const;

/** Declares the last output as a sequence of tensors or of maps. */
function endingInSequence(model: Model, maps: boolean): Model {
  const elemType = maps ? ({ value: { case: "mapType", value: { keyType: 8, valueType: SCALAR } } } as const) : FLOATS;
  const type = create(TypeProtoSchema, { value: { case: "sequenceType", value: { elemType } } });
  Object.assign(model.graph.outputs.at(-1) as object, { opaqueType: toBinary(TypeProtoSchema, type) });
  for (const node of model.graph.nodes) if (["ZipMap", "OneHotEncoder"].includes(node.op)) node.domain = "ai.onnx.ml";
  return { ...model, domains: { "ai.onnx.ml": 1 } };
}

async function searchAndCompare(model: Model, data: (seed: number) => object[], more = {}) {
  const study = tinyStudy({ search_space: "AUTO", n_trials: 2, search_metric: "sqnr" });
  const float = save(study.folder, "model.onnx", model);
  await study.run({ model_input: float, calib_data: data(3) as never, eval_data: data(7) as never, ...more });
  const best = `${study.out}/best_model.onnx`;
  const { outputs } = await compareModels({ models: [float, best], data: data(7) as never, seed: 0, layers: true }, {});
  return { values: study.trials().map(({ value }) => value), outputs, best: loadModel(best).model };
}

test("sequential GPTQ and its score see equal noise, and the saved model is still random", async () => {
  const draw = (g: Sketch) => {
    const mean = g.dense("x", 8, 8);
    return g.dense(g.op("Add", [mean, g.op("RandomNormalLike", [mean])]), 8, 8);
  };
  const search_space = { algorithms: ["gptq"], gptq_params: { sequential: [true] }, compact: [true] };
  const { values, outputs, best } = await searchAndCompare(sketch({ x: ["batch", 8] }, draw), numbers, {
    search_space,
  });
  expect(Math.min(values[0] ?? 0, outputs[0].sqnr ?? 0)).toBeGreaterThan(25);
  expect(best.graph.nodes.map(({ op }) => op)).toContain("RandomNormalLike");
});

test("a classifier of strings keeps its string label and ZipMap, and its probabilities are scored", async () => {
  const classes = ["a", "b", "c"];
  const draw = (g: Sketch) => {
    const hot = g.op("Flatten", [g.op("OneHotEncoder", ["x"], strings("cats_strings", WORDS))]);
    const probabilities = g.op("Softmax", [g.dense(g.relu(g.dense(hot, 80, 32)), 32, 3)]);
    const label = g.op("Gather", [stringTensor(classes), g.op("ArgMax", [probabilities], { axis: int(1) })]);
    return [label, g.op("ZipMap", [probabilities], strings("classlabels_strings", classes))];
  };
  const model = endingInSequence(sketch({ x: { type: "string", shape: ["batch", 2] } }, draw), true);
  const { values, outputs, best } = await searchAndCompare(model, words);
  for (const sqnr of [values[0], outputs[0].sqnr]) expect(sqnr).toSatisfy((level: number) => level > 30 && level < 100);
  expect(outputs.map(({ name }) => name)).toEqual(["ZipMap0", "Gather0"]);
  expect(best.graph.outputs[1].opaqueType).toEqual(model.graph.outputs[1].opaqueType);
});

test("a sequence of tensors of unequal shapes is read as one list", async () => {
  const model = endingInSequence(
    sketch({ x: [1, 3] }, (g) => g.op("SplitToSequence", ["x", [1, 2]], { axis: int(1) })),
    false,
  );
  const { SplitToSequence0 } = await runModel(model, { x: floatTensor([4, 5, 6], [1, 3]) });
  expect(numbersOf(SplitToSequence0)).toEqual([4, 5, 6]);
});

test("a CSV file feeds text by its header, with or without numbers beside it", async () => {
  const text = (name: string) => input(name, ["batch", 1], "string");
  const table = fileWith("a.csv", 'age,city,label\n30,"Oslo, Norway",1\n41,007,0\n');
  const { batches, values, labels } = await loadData(table, [text("city"), input("age", ["batch", 1])]);
  expect([stringsIn(batches[0].feeds.city), values("age"), labels]).toEqual([
    ["Oslo, Norway", "007"],
    [30, 41],
    [1, 0],
  ]);
  const lines = await loadData(fileWith("b.csv", "review\ngood, cheap\ntotal\n"), [text("x")]);
  expect(stringsIn(lines.batches[0].feeds.x)).toEqual(["good, cheap", "total"]);
  expect(await dataRefusal([{ x: [[1]] }], [text("x")])).toMatch(/expects text/);
});
