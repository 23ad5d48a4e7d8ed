import { ints, listAttribute, textAttribute } from "../../onnx/attributes.js";
import { isOp, type Node } from "../../onnx/graph.js";
import { numbersOf } from "../../onnx/tensor.js";
import { editNodes } from "./editor.js";
import type { Context } from "./pass.js";

/** Whether a Conv works out its own padding from the size of its input. */
export function padsItself(node: Node): boolean {
  return textAttribute(node, "auto_pad", "NOTSET").startsWith("SAME");
}

/** A Pad that puts zeros around an image becomes the padding of the Conv that reads it. */
export function foldPads({ model: { graph } }: Context): void {
  editNodes(graph, (editor, pad) => {
    const conv = isOp(pad, "Pad") ? editor.soleConsumer(pad.outputs[0]) : undefined;
    if (!conv || !isOp(conv, "Conv") || conv.inputs.lastIndexOf(pad.outputs[0]) !== 0 || padsItself(conv)) return;
    const [input, widthsName, value, axes] = pad.inputs;
    const zeros =
      textAttribute(pad, "mode", "constant") === "constant" && (!value || editor.floats(value)?.data[0] === 0);
    const tensor = graph.initializers.get(widthsName);
    if (!zeros || !tensor || axes) return;
    const widths = numbersOf(tensor);
    const isSpatial = (at: number): boolean => at % (widths.length / 2) >= 2;
    if (widths.some((width, at) => (isSpatial(at) ? width < 0 : width !== 0))) return;
    const own = listAttribute(conv, "pads");
    conv.attributes.pads = ints(widths.filter((_, at) => isSpatial(at)).map((width, at) => width + (own?.[at] ?? 0)));
    delete conv.attributes.auto_pad;
    editor.remove(pad, conv);
    editor.setInput(conv, 0, input);
  });
}
