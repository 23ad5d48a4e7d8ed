// The factored Hessian of one layer input, as it is kept on disk, and what can be read from it.

import type { Panel } from "../../linalg/ldl.js";
import type { Matrix, Span } from "../../linalg/matrix.js";
import { zeros } from "../../linalg/matrix.js";
import type { LinearLayer } from "../../ops/linear-layer.js";
import { inputChannelCount } from "../../ops/linear-layer.js";

export interface FactorBlock {
  span: Span;
  /** [groups, width]: the block's inputs by rising variance, counted from the start of the span. */
  order: Int32Array;
  /** [groups, width], in that order: D. */
  pivots: Float32Array;
  panels: Panel[];
}

export interface InputFactor {
  blocks: FactorBlock[];
  /** [groups, depth]: each input's mean if the Hessian is centred, and otherwise 0. */
  means: Float32Array;
  /** [groups, depth]: each input's mean square. */
  powers: Float32Array;
  /** [groups, depth]: the mean square of what the inputs rounded after it can't predict of each input. */
  residuals: Float32Array;
}

/** Averages values [groups, depth] over the kernel's taps, into one for each of the layer's input channels. */
export function channelMeans(layer: LinearLayer, values: Float32Array): Float32Array {
  const channels = inputChannelCount(layer);
  const taps = values.length / channels;
  return new Float32Array(channels).map(
    (_, channel) => values.subarray(channel * taps, (channel + 1) * taps).reduce((sum, value) => sum + value) / taps,
  );
}

/** For each input channel, the share of the noise of rounding to nearest that is left after GPTQ. */
export function channelShares(layer: LinearLayer, factor: InputFactor | undefined): Float32Array {
  if (!factor) return new Float32Array(inputChannelCount(layer)).fill(1);
  const residuals = channelMeans(layer, factor.residuals);
  return channelMeans(layer, factor.powers).map((power, at) => (power > 0 ? Math.min(1, residuals[at] / power) : 1));
}

/** [groups, width, width]: L·√D with its rows in the inputs' own order. The Hessian is this times its transpose. */
export function squareRootOf({ span, order, pivots, panels }: FactorBlock): Matrix {
  const width = span[1] - span[0];
  const root = zeros([order.length / width, width, width]);
  for (let group = 0; group < root.dims[0]; group++) {
    for (const {
      span: [start, end],
      within,
      after,
    } of panels) {
      const size = end - start;
      const deviations = pivots.subarray(group * width + start, group * width + end).map(Math.sqrt);
      for (let j = start; j < width; j++) {
        const to = (group * width + order[group * width + j]) * width + start;
        const [from, first, step] =
          j < end
            ? [within, group * size * size + j - start, size]
            : [after, (group * (width - end) + j - end) * size, 1];
        for (let k = 0; k < size; k++) root.data[to + k] = from[first + k * step] * deviations[k];
        if (j < end) root.data[to + j - start] = deviations[j - start];
      }
    }
  }
  return root;
}
