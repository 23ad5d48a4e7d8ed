// Reduces a language model's logits [batch, sequence, vocabulary] to the log-probability of each token that follows.

import { numbersIn } from "../data/core/array.js";
import { keptPositionsOfSamples } from "../data/core/padding.js";
import { tokenInputOf } from "../onnx/task.js";
import { bytesOf, type Tensor } from "../onnx/tensor.js";
import type { Tensors } from "../runtime/session.js";
import { InputError } from "../util/errors.js";
import { logSumExp } from "./metrics/softmax.js";

function tokensIn(feeds: Tensors): Tensor {
  const name = tokenInputOf(Object.entries(feeds).map(([name, { dims }]) => ({ name, shape: [...dims] })));
  if (name) return feeds[name];
  throw new InputError(
    "the metric reads each next token from an input such as input_ids, and the model has none. Choose another search_metric.",
  );
}

/** For each sample, the positions that hold a token and are followed by one. */
export function predictingPositions(feeds: Tensors): Int32Array[] {
  const [batch, sequence] = tokensIn(feeds).dims;
  const kept = keptPositionsOfSamples(feeds);
  return Array.from({ length: batch }, (_, row) => {
    const positions = kept?.samples[row] ?? Int32Array.from({ length: sequence }, (_unused, at) => at);
    return positions.filter((position, at) => positions[at + 1] === position + 1);
  });
}

/** Returns [batch, sequence], which is 0 at the positions that predict no token. */
export function nextTokenLogProbs(logits: Float32Array, dims: readonly number[], feeds: Tensors): Tensor {
  const tokens = tokensIn(feeds);
  const ids = Array.from(numbersIn(tokens.type as "int64", bytesOf(tokens)), Number);
  const [batch, sequence, vocabulary] = dims;
  if (dims.length !== 3 || String([batch, sequence]) !== String(tokens.dims)) {
    throw new InputError(
      `the metric needs logits [batch, sequence, vocabulary], but the model's first output is [${dims.join(", ")}] ` +
        `for tokens [${tokens.dims.join(", ")}]. Choose another search_metric.`,
    );
  }
  const data = new Float32Array(ids.length);
  for (const [row, positions] of predictingPositions(feeds).entries()) {
    for (const at of positions.map((position) => row * sequence + position)) {
      const next = ids[at + 1];
      if (!(next >= 0 && next < vocabulary)) {
        throw new InputError(
          `the token ${next} has no logit among the ${vocabulary} of the model's first output, so that is not a ` +
            "language model's. Choose another search_metric.",
        );
      }
      const scores = logits.subarray(at * vocabulary, (at + 1) * vocabulary);
      data[at] = scores[next] - logSumExp(scores);
    }
  }
  return { type: "float32", dims: tokens.dims, data };
}
