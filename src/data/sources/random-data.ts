// Makes up random samples that fit the model's inputs, for smoke tests.

import type { ValueInfo } from "../../onnx/graph.js";
import { ELEMENT_TYPES, elementCount } from "../../onnx/tensor.js";
import { InputError } from "../../util/errors.js";
import { createRandom, type Random } from "../../util/random.js";
import { feedType, isFloatType, numberArray, type Part, type SourceArray } from "../core/array.js";
import { batchAxis, fixedBatchSize, primaryInput } from "../core/shapes.js";
import type { SourceContext } from "../reading/source.js";

const SAMPLES = 32;
/** The size of a dynamic axis. It is large enough for the five halvings of a usual image network. */
const DYNAMIC_SIZE = 64;

export function* randomParts({ inputs, seed, role, warnings }: SourceContext): Generator<Part> {
  warnings.add(
    "RANDOM DATA, for a smoke test only. Ranges and scores from noise say nothing about real inputs: " +
      "don't deploy this model. Give a few hundred real samples.",
  );
  const random = createRandom("random data", seed, role);
  const draw = (input: ValueInfo): SourceArray => randomArray(input, feedDims(input, inputs), random);
  // An input with no batch axis keeps one value, because otherwise no two samples could share a batch.
  const constants = inputs.map((input) =>
    input !== primaryInput(inputs) && batchAxis(input, inputs) === undefined ? draw(input) : undefined,
  );
  for (let done = 0; done < SAMPLES; done += fixedBatchSize(inputs) ?? 1) {
    yield { origin: "random", arrays: new Map(inputs.map((input, at) => [input.name, constants[at] ?? draw(input)])) };
  }
}

function feedDims(input: ValueInfo, inputs: ValueInfo[]): number[] {
  const { name, shape } = input;
  if (!shape) throw new InputError(`the model gives no shape for input "${name}", so it needs real data, not random.`);
  return shape.map((size, axis) => {
    if (typeof size === "number") return size;
    if (axis === batchAxis(input, inputs)) return fixedBatchSize(inputs) ?? 1;
    return /channel|^c$/i.test(size) ? 3 : DYNAMIC_SIZE;
  });
}

function randomArray(input: ValueInfo, dims: number[], random: Random): SourceArray {
  const type = feedType(input);
  if (type === "string") throw new InputError(`the input "${input.name}" is text, so it needs real data, not random.`);
  const length = elementCount(dims);
  const isOnes = /mask/i.test(input.name) || (dims.length < 2 && !isFloatType(type));
  if (isFloatType(type)) return numberArray("float32", dims, new Float32Array(length).map(isOnes ? () => 1 : random));
  // Integers wider than 8 bits are mostly indices, so draw only 0 and 1, which every lookup table has.
  const values = type.endsWith("int8") ? 256 : 2;
  const stored = type === "int8" ? type : "uint8";
  const data = new ELEMENT_TYPES[stored].array(length).map(() => (isOnes ? 1 : Math.floor(random() * values)));
  return numberArray(stored, dims, data);
}
