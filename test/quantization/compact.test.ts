import { expect, test } from "vitest";
import { quantize } from "../../src/api/library.js";
import { GraphView } from "../../src/onnx/find-layers.js";
import { loadModel } from "../../src/onnx/load.js";
import type { JsonObject } from "../../src/util/json.js";
import { SAMPLES } from "../support/classifier.js";
import { runModel, sqnr } from "../support/models.js";
import { tinyStudy } from "../support/study.js";

async function built(params: JsonObject) {
  const { keys, folder } = tinyStudy();
  const { model_input, calib_data } = keys;
  const { output, size_bytes } = await quantize({
    model_input,
    calib_data,
    output: `${folder}/q.onnx`,
    params,
  });
  return { size_bytes, graph: loadModel(output).model.graph, head: (await runModel(output, { x: SAMPLES })).head };
}

const channels = { quant_granularity: "Channel" };
const SCHEMES = [
  { activation: null, weight: "Int4Spec" },
  { activation: null, weight: "UInt4Spec", weight_params: channels },
  { activation: null, weight: "Int8Spec", weight_params: channels },
];

test.for(SCHEMES)("compact and dequantize_on_load change no result: $weight", async (scheme) => {
  const plain = await built(scheme);
  const [compact, folded] = [
    await built({ ...scheme, compact: true }),
    await built({ ...scheme, dequantize_on_load: true }),
  ];
  expect(compact.size_bytes).toBeLessThan(plain.size_bytes);
  for (const { head } of [compact, folded]) expect(sqnr(plain.head, head)).toBeGreaterThan(110);
  // Only the Gemm's is left, and the layers' weights can still be found.
  expect(folded.graph.nodes.filter(({ op }) => op === "DequantizeLinear")).toHaveLength(1);
  const weightsOf = ({ graph }: typeof plain) => new GraphView(graph).layers().map(({ weights }) => weights);
  expect(weightsOf(folded)).toEqual(weightsOf(plain));
});

test("dequantize_on_load leaves the integer kernels their Q/DQ", async () => {
  const scheme = { activation: "UInt8Spec", weight: "Int8Spec" };
  expect((await built({ ...scheme, dequantize_on_load: true })).graph).toEqual((await built(scheme)).graph);
});
