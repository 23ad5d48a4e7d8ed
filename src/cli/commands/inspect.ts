import { defineCommand, JSON_FLAG, toggle } from "../command.js";
import { EXIT } from "../exit.js";
import { print, printJson } from "../print.js";

export const inspectCommand = defineCommand({
  usage: "inspect <model>",
  summary: "Show a model's inputs and layers, and what can be quantized",
  positionals: { model: "An .onnx model" },
  flags: { nodes: toggle("List every node by name, not just the layers"), ...JSON_FLAG },
  async run({ model, nodes = false, json }: { model: string; nodes?: boolean; json?: boolean }) {
    const { inspectModel } = await import("../../search/inspect/inspect.js");
    const { showInspection } = await import("../show/inspection.js");
    const inspection = await inspectModel(model);
    if (json) printJson(inspection);
    else print(showInspection(inspection, nodes));
    return EXIT.done;
  },
});
