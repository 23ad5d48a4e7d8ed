// The table of scales and zero points that `quantize --scales` writes.

import type { Node } from "../../onnx/graph.js";
import { FORMATS } from "../formats/formats.js";
import { scaleDims } from "../formats/quant-params.js";
import type { ConstantPlan } from "./constants.js";
import type { Plan } from "./plan.js";
import { allPlans } from "./plan.js";

/** A value is `(code - zero_point) * scale`. */
interface ActivationScale {
  tensor: string;
  /** The nodes that read it. */
  readers: string[];
  type: string;
  scale: number;
  zero_point: number;
}

interface WeightScales {
  layer: string;
  tensor: string;
  shape: readonly number[];
  type: string;
  /** Null when the whole tensor has one scale. */
  axis: number | null;
  group_size: number | null;
  /** The shape of `scales` and `zero_points`, which are flat and row-major. */
  scales_shape: number[];
  scales: number[];
  zero_points: number[];
}

/** Formats without a scale, such as float16, are not listed. */
export interface ScalesTable {
  activations: ActivationScale[];
  weights: WeightScales[];
}

function weightScales(node: Node, { input, job, weight }: ConstantPlan): WeightScales {
  const { quantParams, dataType } = weight;
  return {
    layer: node.name,
    tensor: node.inputs[input],
    shape: job.tensor.dims,
    type: FORMATS[dataType].name,
    axis: quantParams.axis ?? null,
    group_size: quantParams.groupSize ?? null,
    scales_shape: scaleDims(job.tensor.dims, quantParams),
    scales: [...quantParams.scales],
    zero_points: [...quantParams.zeroPoints],
  };
}

/** In the model's order, and by the float model's names: the file's own may be shortened. */
export function scalesOf(root: Plan): ScalesTable {
  const { network, activations } = root;
  const { graph, graphIndex } = network;
  const tensors = [...graph.inputs.map(({ name }) => name), ...graph.nodes.flatMap((node) => node.outputs)];
  return {
    activations: tensors.flatMap((tensor) => {
      const plan = activations.get(tensor);
      if (!plan || !FORMATS[plan.dataType].calibrated) return [];
      const readers = graphIndex.consumers(tensor).map(({ name }) => name);
      const { scale, zeroPoint } = plan.affine;
      return [{ tensor, readers, type: FORMATS[plan.dataType].name, scale, zero_point: zeroPoint }];
    }),
    weights: allPlans(root)
      .flatMap(({ constants }) => [...constants])
      .flatMap(([node, plans]) =>
        plans.filter(({ weight }) => FORMATS[weight.dataType].calibrated).map((plan) => weightScales(node, plan)),
      ),
  };
}
