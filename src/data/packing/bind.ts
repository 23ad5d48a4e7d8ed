// Decides which array feeds which input of the model, which holds the labels, and which are extras.

import type { ValueInfo } from "../../onnx/graph.js";
import { bytesOf, elementCount } from "../../onnx/tensor.js";
import { didYouMean, InputError } from "../../util/errors.js";
import {
  feedType,
  isFloatType,
  isNumberType,
  type Part,
  type SourceArray,
  showShape,
  UNNAMED,
  type ValueCheck,
  valueCheck,
} from "../core/array.js";
import { isOneHot, rowsOf } from "../core/labels.js";
import { primaryInput, type SampleView, splitIntoSamples } from "../core/shapes.js";
import type { Field } from "./pack-format.js";

/** An array together with its role: an input, the labels or an extra. */
export interface Column extends SampleView, Pick<Field, "name" | "role"> {
  /** Whether the array is stored once and given whole with every batch. Otherwise a single sample is repeated. */
  shared: boolean;
  check?: ValueCheck;
}

export interface BoundPart extends Pick<Part, "origin" | "lines"> {
  count: number;
  columns: Column[];
}

interface BindContext {
  inputs: ValueInfo[];
  scratch: string;
  notes: Set<string>;
  warnings: Set<string>;
}

const LABEL_NAMES = ["labels", "label"];
const LABELS_FROM = "The labels come from the array";
const NEGATIVE_LABELS =
  "Some samples have a negative label, and accuracy leaves those out. If it is a class, number the classes from 0.";
const MAX_SHARED_EXTRA_BYTES = 2 ** 24;

/** Matches a part's arrays to the model's inputs, and checks their shapes and types. */
export async function bindPart(part: Part, context: BindContext): Promise<BoundPart> {
  const { inputs, scratch, notes, warnings } = context;
  const { origin } = part;
  const names = inputs.map((input) => arrayNameFor(input, part, inputs));
  const arrays = names.map((name) => part.arrays.get(name) as SourceArray);
  const others = new Map([...part.arrays].filter(([name]) => !names.includes(name)));
  const labelsName = LABEL_NAMES.find((name) => isNumberType(others.get(name)?.type));
  const found = labelsName === undefined ? part.labels : undefined;
  const labels = labelsName === undefined ? found?.array : others.get(labelsName);

  const lead = inputs.indexOf(primaryInput(inputs));
  if (arrays[lead].dims.includes(0)) {
    throw new InputError(
      `${origin}: the data is empty: its shape is ${showShape(arrays[lead].dims)}. Give it samples.`,
    );
  }
  const views = splitIntoSamples(origin, inputs, arrays, labels?.dims[0]);
  const { count, adapted } = views[lead];
  const joined = (array: SourceArray): SourceArray =>
    String(array.dims.slice(0, 2)) === String(adapted?.stacked)
      ? { ...array, dims: [count, ...array.dims.slice(2)] }
      : array;
  const columns = views.map((view, at): Column => {
    const { name } = inputs[at];
    const check = valueCheck(origin, view.array, inputs[at], at !== lead || /mask/i.test(name));
    const shared = at !== lead && view.count === 1 && view.axis === null;
    if (!shared && view.count < count) notes.add(`Input "${name}" is given once, and is repeated for every sample.`);
    if (view.adapted) notes.add(`The data for input "${name}" is read with ${view.adapted.change}, to fit the model.`);
    return { ...view, name, role: "input", shared, check };
  });
  if (labels) {
    const tokens = views.filter((_, at) => !isFloatType(feedType(inputs[at]))).map(({ dims }) => dims);
    const onNegative = (): void => void warnings.add(NEGATIVE_LABELS);
    const name = found?.name ?? "labels";
    const reading = readLabels(origin, joined(labels), { name, count, tokens, scratch, onNegative });
    const view = await (found?.isOptional ? ifOnePerSample(reading) : reading);
    if (view) columns.push({ ...view, name: "labels", role: "labels", shared: false });
    // One note is enough for batches whose labels are y_0, y_1 and so on.
    const isNoted = [...notes].some((note) => note.startsWith(LABELS_FROM));
    if (found && view && !isNoted) notes.add(`${LABELS_FROM} "${name}".`);
    if (found && !view) {
      notes.add(`The array "${name}" is not taken for labels: it doesn't hold one class for each sample.`);
    }
  }
  for (const [name, why] of part.unreadable ?? []) {
    if (name === LABEL_NAMES[0]) throw new InputError(`${origin}: the array "${name}" can't be used: ${why}.`);
    notes.add(`Skipped the array "${name}": ${why}.`);
  }
  for (const name of [...others.keys()].sort()) {
    if (name === labelsName) continue;
    const array = joined(others.get(name) as SourceArray);
    if (LABEL_NAMES.includes(name) && !isNumberType(array.type) && !labels) {
      notes.add(`"${name}" holds text, so only a custom evaluator sees it. For accuracy, give class numbers.`);
    }
    columns.push(...extraColumn(name, array, count, notes));
  }
  return { origin, lines: part.lines, count, columns };
}

function arrayNameFor({ name }: ValueInfo, { origin, arrays, unreadable }: Part, inputs: ValueInfo[]): string {
  if (arrays.has(name)) return name;
  const present = [...arrays.keys(), ...(unreadable?.keys() ?? [])];
  const candidates = present.filter((each) => !LABEL_NAMES.includes(each));
  const standIn = candidates.length === 1 ? candidates[0] : candidates.find((each) => each === "arr_0");
  const chosen = inputs.length === 1 && !present.includes(name) ? (standIn ?? name) : name;
  if (arrays.has(chosen)) return chosen;
  const why = unreadable?.get(chosen);
  if (why) throw new InputError(`${origin}: the array "${chosen}" can't be used: ${why}.`);

  const wanted = inputs.map((input) => `"${input.name}"`).join(", ");
  if (arrays.has(UNNAMED)) {
    const fix = "Give an array for each by name, as in a .npz file.";
    throw new InputError(`${origin} holds one array, but the model has ${inputs.length} inputs: ${wanted}. ${fix}`);
  }
  const found = present.slice(0, 20).map((each) => `"${each}"`);
  const spare = candidates.filter((each) => !inputs.some((input) => input.name === each));
  throw new InputError(
    `${origin} has no array for the model's input "${name}". It holds ${found.join(", ") || "nothing"}; ` +
      `name the arrays after the inputs: ${wanted}.${didYouMean(name, spare)}`,
  );
}

function extraColumn(name: string, array: SourceArray, count: number, notes: Set<string>): Column[] {
  const dims = [...array.dims];
  const column = { name, role: "extra", array, axis: 0, shared: false } as const;
  if (dims[0] === count) return [{ ...column, count, dims: dims.slice(1) }];
  if (!dims.length) return [{ ...column, count: 1, dims }];
  if (elementCount(dims) * array.itemSize <= MAX_SHARED_EXTRA_BYTES) {
    return [{ ...column, count: 1, dims, axis: null, shared: true }];
  }
  notes.add(`Skipped the array "${name}": it is large, and its first axis doesn't count the samples.`);
  return [];
}

async function ifOnePerSample(reading: Promise<SampleView>): Promise<SampleView | undefined> {
  try {
    const view = await reading;
    return view.dims[0] === 1 ? view : undefined;
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

interface LabelContext {
  name: string;
  count: number;
  tokens: number[][];
  scratch: string;
  /** Called if a sample's only label is a negative whole number, which can't be a class. */
  onNegative(): void;
}

/**
 * Converts labels to float64 [count, labels per sample], turning one-hot rows into class numbers. `tokens` holds the
 * sample shapes of the integer inputs. Labels of such a shape are per token, and never one-hot.
 */
async function readLabels(
  origin: string,
  array: SourceArray,
  { name, count, tokens, scratch, onNegative }: LabelContext,
): Promise<SampleView> {
  const isRow = array.dims.length === 2 && array.dims[0] === 1 && array.dims[1] === count;
  if (array.dims[0] !== count && count !== 1 && !isRow) {
    const found = `there are ${count} samples, but "${name}" has shape ${showShape(array.dims)}`;
    throw new InputError(`${origin}: ${found}. Its first axis must count the samples.`);
  }
  const dims = isRow ? [] : array.dims.slice(array.dims[0] === count ? 1 : 0);
  const classes = dims.at(-1) ?? 1;
  const isPerToken = tokens.some((shape) => String(shape) === String(dims));
  const width = classes > 1 && !isPerToken && (await isOneHot(array, classes, scratch)) ? classes : 1;
  const perSample = elementCount(dims) / width;
  if (!perSample) throw new InputError(`${origin}: "${name}" is empty: its shape is ${showShape(array.dims)}.`);

  async function* chunks(): AsyncGenerator<Uint8Array> {
    let done = 0;
    for await (const values of rowsOf(array, width, scratch)) {
      const bad = values.findIndex((value) => !Number.isFinite(value));
      if (bad >= 0) {
        const sample = Math.floor((done + bad) / perSample);
        throw new InputError(`${origin}: the label of sample ${sample} is ${values[bad]}. Fix or remove that sample.`);
      }
      if (perSample === 1 && values.some((value) => value < 0 && Number.isInteger(value))) onNegative();
      done += values.length;
      const classOf = (_: unknown, row: number): number => values.indexOf(1, row * width) - row * width;
      yield bytesOf({ data: width > 1 ? Float64Array.from({ length: values.length / width }, classOf) : values });
    }
  }
  return {
    array: { type: "float64", itemSize: 8, dims: [count, perSample], chunks },
    count,
    dims: [perSample],
    axis: 0,
  };
}
