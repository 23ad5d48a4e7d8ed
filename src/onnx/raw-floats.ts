/*
 * Some exporters store weights as `float_data`, which a protobuf library reads into an array of numbers, one at a
 * time. Packed, that field has the very bytes of `raw_data`, so changing its tag makes it read as one block.
 */

const DELIMITED = 2;
const FLOAT_DATA = 4;
const RAW_DATA = 9;

type Message = "model" | "graph" | "node" | "attribute" | "tensor";

/** By field number of onnx.proto, the messages that lead to tensors. */
const CHILDREN: Record<Message, Record<number, Message>> = {
  model: { 7: "graph" },
  graph: { 1: "node", 5: "tensor" },
  node: { 5: "attribute" },
  attribute: { 5: "tensor", 6: "graph" },
  tensor: {},
};

/** A model with the same meaning. Whatever is damaged in it is left for the decoder to report. */
export function withRawFloats(model: Uint8Array): Uint8Array {
  const tags: number[] = [];
  let at = 0;
  const varint = (): number => {
    let value = 0;
    for (let factor = 1, more = true; more; factor *= 128) {
      value += (model[at] & 127) * factor;
      more = model[at++] > 127;
    }
    return value;
  };
  const walk = (message: Message, end: number): void => {
    const dataTags: number[] = [];
    while (at < end) {
      const start = at;
      const tag = varint();
      const [field, wireType] = [tag >>> 3, tag & 7];
      const number = wireType === 0 || wireType === DELIMITED ? varint() : 0;
      const next = at + (wireType === DELIMITED ? number : wireType === 1 ? 8 : wireType === 5 ? 4 : 0);
      if (message === "tensor" && (field === FLOAT_DATA || field === RAW_DATA)) dataTags.push(start);
      if (wireType === DELIMITED && CHILDREN[message][field]) walk(CHILDREN[message][field], Math.min(next, end));
      at = next;
    }
    if (dataTags.length === 1 && model[dataTags[0]] === FLOAT_DATA * 8 + DELIMITED) tags.push(dataTags[0]);
  };
  walk("model", model.length);
  if (tags.length === 0) return model;
  const changed = new Uint8Array(model);
  for (const tag of tags) changed[tag] = RAW_DATA * 8 + DELIMITED;
  return changed;
}
