import type { Node } from "../onnx/graph.js";
import type { ConstantPlan } from "./constants.js";
import { FORMATS } from "./formats/formats.js";
import { scaleDims } from "./grid.js";
import type { Plan } from "./plan.js";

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
  const { grid, dataType } = weight;
  return {
    layer: node.name,
    tensor: node.inputs[input],
    shape: job.tensor.dims,
    type: FORMATS[dataType].name,
    axis: grid.axis ?? null,
    group_size: grid.groupSize ?? null,
    scales_shape: scaleDims(job.tensor.dims, grid),
    scales: [...grid.scales],
    zero_points: [...grid.zeroPoints],
  };
}

/** In the model's order, and by the float model's names: the file's own may be shortened. */
export function scalesOf({ network, activations, constants }: Plan): ScalesTable {
  const { graph, links } = network;
  const tensors = [...graph.inputs.map(({ name }) => name), ...graph.nodes.flatMap((node) => node.outputs)];
  return {
    activations: tensors.flatMap((tensor) => {
      const plan = activations.get(tensor);
      if (!plan || !FORMATS[plan.dataType].calibrated) return [];
      const readers = links.consumers(tensor).map(({ name }) => name);
      const { scale, zeroPoint } = plan.affine;
      return [{ tensor, readers, type: FORMATS[plan.dataType].name, scale, zero_point: zeroPoint }];
    }),
    weights: [...constants].flatMap(([node, plans]) =>
      plans.filter(({ weight }) => FORMATS[weight.dataType].calibrated).map((plan) => weightScales(node, plan)),
    ),
  };
}
