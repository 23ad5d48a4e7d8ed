// What the methods that tune one layer from its Hessian are given, and what they return.

import type { Control } from "../../../util/control.js";
import type { TensorEngine } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import type { ConstantPlan } from "../../planning/constants.js";
import type { QuantizedWeight } from "../../planning/weights.js";

export type LayerPlan = ConstantPlan & { layer: LinearLayer };

export interface LayerContext {
  engine: TensorEngine;
  control: Control;
  /** [input channels]: what the layer's input was divided by since its Hessian was computed. */
  divisors?: Float32Array;
}

export interface TunedLayer {
  weight: QuantizedWeight;
  /** [output channels]: how much the rounding moves each mean output, for the bias to take back. */
  shifts?: Float32Array;
}
