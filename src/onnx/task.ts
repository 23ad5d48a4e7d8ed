// What a model is for, as far as its inputs, outputs and embedding tables tell. The task decides which positions are
// padding, and what is read from the outputs.

import { allGraphs, type Graph, isOp, type ValueInfo } from "./graph.js";

export interface Task {
  /**
   * What the first output holds. `logits`: class scores on its last axis. `vocabulary`: logits over the model's own
   * tokens, for each position. `embeddings`: a vector for each token, which users pool over the sequence.
   */
  output: "logits" | "vocabulary" | "embeddings" | "other";
  /** The input [batch, sequence] that is 0 at padding. */
  mask?: string;
  /** The input [batch, sequence] of token ids. */
  tokens?: string;
}

const MASK_NAME = /(^|[_.])(attention|attn|input)_mask(:0)?$/i;
const TOKENS_NAME = /(^|[_.])(input_ids|input_word_ids|token_ids|tokens)(:0)?$/i;

function sequenceInput(inputs: readonly ValueInfo[], name: RegExp): string | undefined {
  const found = inputs.filter((input) => name.test(input.name) && (input.shape?.length ?? 2) === 2);
  // With two masks, as an encoder and a decoder have, it is not known which tensors each applies to.
  return found.length === 1 ? found[0].name : undefined;
}

export function attentionMaskOf(inputs: readonly ValueInfo[]): string | undefined {
  return sequenceInput(inputs, MASK_NAME);
}

export function tokenInputOf(inputs: readonly ValueInfo[]): string | undefined {
  return sequenceInput(inputs, TOKENS_NAME);
}

/** The number of rows of the largest embedding table. */
function vocabularySize(graph: Graph): number {
  const tables = allGraphs(graph)
    .flatMap(({ nodes }) => nodes)
    .flatMap((node) => (isOp(node, "Gather") ? (graph.initializers.get(node.inputs[0]) ?? []) : []));
  return Math.max(0, ...tables.map(({ dims }) => (dims.length === 2 ? dims[0] : 0)));
}

function outputKind(graph: Graph, readsTokens: boolean): Task["output"] {
  const [{ name, type, shape }] = graph.outputs;
  const width = shape?.at(-1);
  if (!type?.includes("float") || width === 1) return "other";
  if (readsTokens && shape?.length === 3 && width === vocabularySize(graph)) return "vocabulary";
  // A rank above 3 is a stack of maps, with its classes on another axis. A span's two ends are scored over positions.
  if (/(^|[_.])logits(:0)?$/i.test(name))
    return graph.outputs.length === 1 && (shape?.length ?? 2) <= 3 ? "logits" : "other";
  return readsTokens && shape?.length === 3 && /hidden_state|embedding/i.test(name) ? "embeddings" : "other";
}

export function taskOf(graph: Graph): Task {
  const tokens = tokenInputOf(graph.inputs);
  const output = graph.outputs.length > 0 ? outputKind(graph, tokens !== undefined) : "other";
  return { output, mask: attentionMaskOf(graph.inputs), tokens };
}
