import type { Control } from "../../common/control.js";
import { InputError } from "../../common/errors.js";
import { canonicalJson, type JsonObject } from "../../common/json.js";
import { ruleOf } from "../../quantize/operators.js";
import { assignSchemes, matchRules } from "../../quantize/scheme/layer-rules.js";
import { parseParams } from "../../quantize/scheme/scheme.js";
import type { Machine } from "./job.js";
import type { Workbench } from "./workbench.js";

export interface RuleMatch {
  key: string;
  pattern: string;
  layers: string[];
}

export interface Description {
  /** How many Conv, Gemm and MatMul layers the prepared model has. */
  layers: number;
  rules: RuleMatch[];
  machine: Machine;
  warnings: string[];
}

/** Prepares the model and tries the per-layer rules of some configurations on it, so that mistakes show early. */
export async function describe(bench: Workbench, configurations: JsonObject[], control: Control): Promise<Description> {
  const rules = new Map<string, RuleMatch>();
  const warnings = new Set<string>();
  let layers = 0;
  for (const params of configurations.map((each) => parseParams(each))) {
    const prepared = await bench.quantizer.prepared(params, control);
    const { graph } = prepared.network;
    assignSchemes(graph, params);
    for (const { key, pattern, nodes } of matchRules(graph, params)) {
      rules.set(canonicalJson([key, pattern]), { key, pattern, layers: nodes.map(({ name }) => name) });
    }
    for (const warning of prepared.warnings) warnings.add(warning);
    const linear = graph.nodes.filter((node) => ruleOf(node)?.kind === "linear");
    layers = linear.length;
    if (layers > 0 && linear.every(({ outputs }) => prepared.network.tensors.get(outputs[0])?.type === "float64")) {
      throw new InputError("its layers compute in float64, which ONNX cannot quantize. Export it again as float32.");
    }
  }
  return { layers, rules: [...rules.values()], machine: bench.machine, warnings: [...warnings] };
}
