// Metrics for models that read tokens: what a language model predicts, and the pooled embedding of a text.

import { InputError } from "../../util/errors.js";
import { decibels } from "../../util/math.js";
import { type Metric, meanOf, OutputPair, onFirstOutput } from "./metric.js";

/** exp of the mean negative log-probability of the next token. The terms are their sum and their number. */
export const perplexity: Metric = {
  direction: "minimize",
  nextTokens: true,
  terms: ([{ actual }]) => [actual.reduce((sum, value) => sum - value, 0), actual.length],
  value([loss, tokens]) {
    if (tokens > 0) return Math.exp(loss / tokens);
    throw new InputError("no sample has two tokens, so there is no next token to predict. Give longer texts.");
  },
};

/**
 * The SQNR of the next tokens' log-probabilities. In perplexity, errors of either sign cancel by chance, so this tells
 * two models apart on far fewer samples.
 */
export const logProbSqnr: Metric = {
  direction: "maximize",
  nextTokens: true,
  unbounded: true,
  unit: "dB",
  terms: ([{ energy }]) => [energy.signal, energy.noise],
  value: ([signal, noise]) => decibels(signal, Math.max(0, noise)),
  flawless: ([signal]) => [signal, 0],
  error: ([, noise]) => noise,
};

export function cosineOf({ exact, actual, energy }: OutputPair): number {
  let dot = 0;
  let square = 0;
  for (let at = 0; at < exact.length; at++) {
    dot += exact[at] * actual[at];
    square += actual[at] * actual[at];
  }
  if (energy.noise === 0) return 1;
  return dot === 0 ? 0 : dot / Math.sqrt(energy.signal * square);
}

/** Sums the rows of [tokens, width]. A cosine is the same for the sum as for the mean. */
function pool(values: Float32Array, width: number): Float32Array {
  const sums = new Float64Array(width);
  for (let start = 0; start < values.length; start += width) {
    for (let column = 0; column < width; column++) sums[column] += values[start + column];
  }
  return Float32Array.from(sums);
}

/** The cosine of the two models' embeddings, each averaged over the tokens. The pairs hold no padding. */
export const pooledCosine: Metric = onFirstOutput(
  meanOf("maximize", 1, ({ exact, actual, dims, discrete }) => {
    const width = dims.at(-1) ?? 1;
    if (discrete || width < 2 || dims.filter((size) => size > 1).length > 2) {
      throw new InputError(
        `pooled_cos averages embeddings [tokens, width], but the model's first output is [${dims.join(", ")}] a ` +
          "sample. Use cos or sqnr.",
      );
    }
    return cosineOf(new OutputPair(pool(exact, width), pool(actual, width), [width], false));
  }),
);
