import { batchAxis, isBatchName, leadInput } from "../data/axes.js";
import type { ValueInfo } from "../onnx/graph.js";

/** By output, the axes that its declared shape says may count samples. Empty where the shape tells nothing. */
export type SampleAxes = Record<string, readonly number[] | undefined>;

/** Sizes alone can't tell [steps, samples, classes] from [samples, steps, classes] when the two are equal. */
export function sampleAxesOf({ inputs, outputs }: { inputs: ValueInfo[]; outputs: ValueInfo[] }): SampleAxes {
  const lead = leadInput(inputs);
  const batch = lead?.shape?.[batchAxis(lead, inputs) ?? -1];
  const axesOf = ({ shape = [] }: ValueInfo): number[] => {
    const free = [...shape.keys()].filter((axis) => typeof shape[axis] === "string");
    const named = free.filter((axis) => (batch !== "" && shape[axis] === batch) || isBatchName(shape[axis]));
    if (named.length > 0 || typeof batch !== "string") return named;
    // A size named after another of the inputs' axes, such as the sequence's length, is not the batch.
    return free.filter((axis) => shape[axis] === "" || !inputs.some((input) => input.shape?.includes(shape[axis])));
  };
  return Object.fromEntries(outputs.map((output) => [output.name, axesOf(output)]));
}
