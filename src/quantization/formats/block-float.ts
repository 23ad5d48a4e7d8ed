import { magnitude } from "../statistics/distribution.js";
import { type Format, usableScale } from "./format.js";
import { integerFormat } from "./integer.js";

export const BFP_BLOCK = 8;
export const BFP_LARGEST_CODE = 127;
/** The step, relative to the power of two at or below the block's largest magnitude. */
export const BFP_STEP = 2 ** -6;

/** Weights are int8 with a power-of-two scale per block; activations find their exponents as the model runs. */
export const blockFloatFormat: Format = {
  ...integerFormat("int8", 8),
  name: "bfp16",
  calibrated: false,
  simulated: true,
  blockSize: BFP_BLOCK,
  fit(range) {
    const scale = usableScale(2 ** Math.floor(Math.log2(magnitude(range))) * BFP_STEP, true);
    return { scale, zeroPoint: 0, min: -BFP_LARGEST_CODE, max: BFP_LARGEST_CODE };
  },
};
