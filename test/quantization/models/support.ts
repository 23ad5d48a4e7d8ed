import { expect } from "vitest";
import type { Model } from "../../../src/onnx/graph.js";
import { NAMED_VALUES } from "../../../src/quantization/config/params.js";
import type { Tensors } from "../../../src/runtime/session.js";
import { quantizerOf } from "../../support/quantizing.js";

export const IMAGE = { x: ["batch", 4, 6, 6] };
export const ROWS = { x: ["batch", 16] };

/** Under every placement, with scales per tensor and per channel. */
export async function expectClose(model: Model, decibels = 28, batches?: Tensors[], feeds?: Tensors) {
  const quantize = quantizerOf(model, batches);
  for (const placement of NAMED_VALUES.placement) {
    for (const quant_granularity of ["Tensor", "Channel"] as const) {
      const result = await quantize({ placement, weight_params: { quant_granularity, reduce_range: "pairs" } });
      expect(await result.sqnr(feeds), `${placement}, ${quant_granularity}`).toBeGreaterThan(decibels);
    }
  }
  return quantize();
}
