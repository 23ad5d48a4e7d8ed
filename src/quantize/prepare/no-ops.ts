import { numberAttribute } from "../../onnx/attributes.js";
import { isOp, type Node, subgraphsOf } from "../../onnx/graph.js";
import { ELEMENT_TYPES } from "../../onnx/tensor.js";
import { type Editor, editNodes } from "./editor.js";
import type { Facts } from "./facts.js";
import type { Context } from "./pass.js";

const NEUTRAL = new Map(Object.entries({ Add: 0, Sub: 0, Mul: 1, Div: 1 }));

/** Removes Identity, Dropout, Casts to the type that a tensor already has, and arithmetic such as x · 1. */
export function removeNoOps({ model, facts }: Context): void {
  editNodes(model.graph, (editor, node) => {
    if (!passesThrough(editor, facts, node)) return;
    const [[input], [output]] = [node.inputs, node.outputs];
    const [producer, readers] = [editor.producer(input), editor.consumers(output)];
    if (!editor.isOutput(output) && readers.every((reader) => subgraphsOf(reader).length === 0)) {
      for (const reader of readers) {
        const inputs = reader.inputs.map((name) => (name === output ? input : name));
        editor.setInputs(reader, inputs);
      }
      editor.remove(node, producer ?? readers[0]);
    } else if (producer?.outputs[0] === input && editor.soleConsumer(input)) editor.mergeIntoProducer(node, producer);
  });
}

function passesThrough(editor: Editor, facts: Facts, node: Node): boolean {
  const neutral = node.domain === "" ? NEUTRAL.get(node.op) : undefined;
  if (neutral !== undefined) {
    const constant = editor.floats(node.inputs[1]);
    const fits = constant?.data.length === 1 && constant.dims.length <= (facts.get(node.inputs[0])?.rank ?? 0);
    return fits && constant.data[0] === neutral;
  }
  if (isOp(node, "Cast")) {
    const type = facts.get(node.inputs[0])?.type;
    return type !== undefined && ELEMENT_TYPES[type].code === numberAttribute(node, "to", 0);
  }
  if (!isOp(node, "Dropout")) return isOp(node, "Identity");
  const [training, mask = ""] = [node.inputs[2], node.outputs[1]];
  const inference = !training || editor.graph.initializers.get(training)?.data[0] === 0;
  return inference && editor.consumers(mask).length === 0 && !editor.isOutput(mask);
}
