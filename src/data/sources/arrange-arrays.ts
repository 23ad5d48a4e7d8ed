// Works out what the arrays of a .npz file or a folder are when they aren't named after the model's inputs: which split
// to read, which arrays are batches, and which feed the model.

import type { ValueInfo } from "../../onnx/graph.js";
import { InputError } from "../../util/errors.js";
import { someOf } from "../../util/words.js";
import {
  type FoundLabels,
  feedType,
  isFloatType,
  type Part,
  rowRange,
  type SourceArray,
  showShape,
  UNNAMED,
} from "../core/array.js";
import { fitOf } from "../core/shapes.js";
import { chooseSplit, isFeatureName, isLabelName, labelNameAmong, parseName } from "../reading/array-names.js";
import type { SourceContext } from "../reading/source.js";
import { holdsOneHotRows } from "./array-labels.js";

/** `candidate` may hold the labels: `withLabels` decides by its values. */
export type ArrangedPart = Part & { candidate?: FoundLabels };

type Named = [name: string, array: SourceArray];

const quoted = (names: readonly string[]): string => someOf(names.map((name) => `"${name}"`));

/** Returns the file's batches, with their arrays named after the inputs. What stays unclear is left for `bindPart`. */
export async function arrangeArrays(file: Part, context: SourceContext): Promise<ArrangedPart[]> {
  const { inputs } = context;
  const names = [...file.arrays.keys()];
  const isThere = ({ name }: ValueInfo): boolean => file.arrays.has(name) || !!file.unreadable?.has(name);
  if (file.arrays.has(UNNAMED) || inputs.every(isThere)) {
    const spare = names.filter((name) => !inputs.some((input) => input.name === name));
    return [withCandidate(file, labelNameAmong(spare), true)];
  }
  const part = withOneSplit(file, context);
  const numbered = [...part.arrays]
    .filter(([name]) => parseName(name).number !== undefined)
    .sort(([a], [b]) => Number(parseName(a).number) - Number(parseName(b).number));
  const stems = new Set(numbered.map(([name]) => parseName(name).stem));
  const hasFeatures = [...part.arrays.keys()].some(
    (name) => isFeatureName(name) && !numbered.some(([n]) => n === name),
  );
  if (numbered.length < 2 || hasFeatures) return [matchByName(part, context)];
  if (stems.size > 1) return batchesByNumber(part, numbered, context);
  return inputs.length > 1 ? [matchByShape(part, numbered, context)] : await unnamedBatches(part, numbered, context);
}

function withCandidate(part: Part, name: string | undefined, isOptional = false): ArrangedPart {
  const array = name === undefined ? undefined : part.arrays.get(name);
  return name !== undefined && array ? { ...part, candidate: { name, array, isOptional } } : part;
}

function without(part: Part, names: readonly string[]): Part {
  return { ...part, arrays: new Map([...part.arrays].filter(([name]) => !names.includes(name))) };
}

/** Gives each of the arrays `names` the name of the input at the same position. */
function feeding(part: Part, names: readonly string[], inputs: ValueInfo[]): Part {
  const renamed = [...part.arrays].map(([name, array]): Named => [inputs[names.indexOf(name)]?.name ?? name, array]);
  return { ...part, arrays: new Map(renamed) };
}

function withOneSplit(part: Part, context: SourceContext): Part {
  const { chosen, others } = chooseSplit([...part.arrays.keys()], context.purpose);
  if (!others.length) return part;
  context.choseSplit = true;
  context.notes.add(`The data holds several splits. Read for ${context.purpose}: ${quoted(chosen)}.`);
  const { split } = parseName(chosen[0]);
  const isOfAnother = (name: string): boolean => (parseName(name).split ?? split) !== split;
  return without(part, [...part.arrays.keys()].filter(isOfAnother));
}

/** Matches names that differ from the inputs' in letter case, split or number, and usual names such as `X`. */
function matchByName(part: Part, { inputs, notes }: SourceContext): ArrangedPart {
  const names = [...part.arrays.keys()];
  const unlabelled = names.filter((name) => !/^labels?$/.test(name));
  if (inputs.length === 1 && unlabelled.length === 1 && !part.unreadable?.size) {
    const labels = labelNameAmong(names.filter((name) => name !== unlabelled[0]));
    return withCandidate(feeding(part, unlabelled, inputs), labels, true);
  }
  const matches = inputs.map((input) => {
    const same = names.filter((name) =>
      [name, parseName(name).stem].some((form) => form.toLowerCase() === input.name.toLowerCase()),
    );
    return same.length || inputs.length > 1 ? same : featuresFor(input, part);
  });
  if (matches.some(({ length }) => length !== 1)) return part;
  const chosen = matches.flat();
  const renamed = inputs.flatMap(({ name }, at) => (name === chosen[at] ? [] : `"${chosen[at]}" feeds "${name}"`));
  if (!chosen.some((name) => parseName(name).number !== undefined)) notes.add(`The array ${renamed.join(", ")}.`);
  const labels = labelNameAmong(names.filter((name) => !chosen.includes(name)));
  return { ...withCandidate(part, labels), ...feeding(part, chosen, inputs) };
}

/** Narrows the arrays down to those that could feed a model's only input: by their names, and then by their shapes. */
function featuresFor(input: ValueInfo, { origin, arrays, unreadable }: Part): string[] {
  if (arrays.has("arr_0")) return ["arr_0"];
  const all = [...arrays.keys(), ...(unreadable?.keys() ?? [])].filter((name) => !isLabelName(name));
  const names = all.some(isFeatureName) ? all.filter(isFeatureName) : all;
  const why = names.length === 1 && unreadable?.get(names[0]);
  if (why) throw new InputError(`${origin}: the array "${names[0]}" can't be used: ${why}.`);
  if (names.length === 1) return names;
  const fitting = (fit: string): string[] =>
    [...arrays].flatMap(([name, array]) => (names.includes(name) && fitOf(array, input, [input]) === fit ? name : []));
  const found = fitting("exact").length ? fitting("exact") : fitting("adapted");
  if (found.length < 2) return found;
  const fix = `Name the one to use "${input.name}", or save it alone.`;
  throw new InputError(`${origin}: each of the arrays ${quoted(found)} could feed the input "${input.name}". ${fix}`);
}

/** Groups `x_0`, `y_0`, `x_1`, `y_1` and so on into a batch for each number. */
function batchesByNumber(part: Part, numbered: Named[], context: SourceContext): ArrangedPart[] {
  const batches = new Map<number | undefined, Part["arrays"]>();
  for (const [name, array] of numbered) {
    const { number } = parseName(name);
    batches.set(number, (batches.get(number) ?? new Map()).set(name, array));
  }
  const sizes = new Set([...batches.values()].map(({ size }) => size));
  if (sizes.size === 1 && sizes.has(1)) return [matchByName(part, context)];
  context.notes.add(`The arrays are read as batches, by the numbers in their names.`);
  return [...batches].map(([number, arrays]) =>
    matchByName({ origin: `${part.origin}, batch ${number}`, arrays }, context),
  );
}

/** Matches unnamed arrays to several inputs, if each input fits only one of them. */
function matchByShape(part: Part, numbered: Named[], { inputs, notes }: SourceContext): ArrangedPart {
  const matches = inputs.map((input) =>
    numbered.filter(
      ([, array]) => fitOf(array, input, inputs) && isFloatType(array.type) === isFloatType(feedType(input)),
    ),
  );
  const chosen = matches.flat().map(([name]) => name);
  if (matches.some(({ length }) => length !== 1) || new Set(chosen).size < inputs.length) return part;
  const rest = numbered.map(([name]) => name).filter((name) => !chosen.includes(name));
  if (rest.length > 1) return part;
  notes.add(`By their shapes, the arrays ${quoted(chosen)} feed the inputs ${quoted(inputs.map(({ name }) => name))}.`);
  return withCandidate(feeding(part, chosen, inputs), labelNameAmong([...part.arrays.keys()]) ?? rest[0]);
}

/** Reads `np.savez(f, *batches)`, `np.savez(f, x, y)` and their mixtures, for a model with one input. */
async function unnamedBatches(part: Part, numbered: Named[], context: SourceContext): Promise<ArrangedPart[]> {
  const { inputs, notes } = context;
  const { origin } = part;
  const lost = [...(part.unreadable ?? [])].find(([name]) => parseName(name).number !== undefined);
  if (lost) throw new InputError(`${origin}: the array "${lost[0]}" can't be used: ${lost[1]}.`);
  const features = await featuresAmong(numbered, context);
  const rest = numbered.filter((each) => !features.includes(each));
  const named = labelNameAmong([...part.arrays.keys()]);
  if (features.length === 1) {
    const [[name, array]] = features;
    const odd = rest.find(([, other]) => other.dims.length > 2 && other.dims.length === array.dims.length);
    if (odd && odd[1].dims[0] !== array.dims[0]) throw notABatch(origin, odd, features[0]);
    const labels = named ?? (rest.length === 1 ? rest[0][0] : undefined);
    if (labels === undefined) notes.add(`Only "${name}" feeds the model: the other arrays don't fit it.`);
    return [withCandidate(feeding(part, [name], inputs), labels, name === "arr_0")];
  }
  if (rest.length && rest.length !== features.length && (rest.length > 1 || rest[0][1].dims.length > 2)) {
    throw notABatch(origin, rest[0], features[0]);
  }
  notes.add(`The arrays ${quoted(features.map(([name]) => name))} are read as batches.`);
  const whole = rest.length === 1 ? rest[0] : [...part.arrays].find(([name]) => name === named);
  const labels = whole ? labelsOfBatches(origin, whole, features, inputs[0]) : rest;
  return features.map(([name, array], at) => {
    const batch = { origin: `${origin}, array "${name}"`, arrays: new Map([[inputs[0].name, array]]) };
    if (!labels[at]) return batch;
    return withCandidate({ ...batch, arrays: batch.arrays.set(...labels[at]) }, labels[at][0]);
  });
}

/** Picks the arrays that are like the first one that fits the input. Labels may fit it too, but are of another kind. */
async function featuresAmong(numbered: Named[], { inputs, scratch }: SourceContext): Promise<Named[]> {
  const fitting = numbered.filter(([, array]) => fitOf(array, inputs[0], inputs));
  const [, first] = fitting[0] ?? numbered[0];
  const alike = (fitting.length ? fitting : numbered).filter(
    ([, { dims, type }]) => dims.length === first.dims.length && isSameKind(type, first.type),
  );
  if (alike.length !== 2 || first.dims.length !== 2 || first.dims[0] !== alike[1][1].dims[0]) return alike;
  const areLabels = (await holdsOneHotRows(alike[1][1], scratch)) && !(await holdsOneHotRows(first, scratch));
  return areLabels ? [alike[0]] : alike;
}

function isSameKind(a: SourceArray["type"], b: SourceArray["type"]): boolean {
  return isFloatType(a) === isFloatType(b) && a.startsWith("utf") === b.startsWith("utf");
}

/** Cuts one array of labels into a piece for each batch. */
function labelsOfBatches(origin: string, [name, labels]: Named, batches: Named[], input: ValueInfo): Named[] {
  const areSamples = batches[0][1].dims.length < (input.shape?.length ?? 0) && labels.dims[0] === batches.length;
  const counts = batches.map(([, { dims }]) => (areSamples ? 1 : dims[0]));
  const total = counts.reduce((sum, count) => sum + count, 0);
  if (labels.dims[0] !== total) {
    throw new InputError(
      `${origin}: "${name}" has shape ${showShape(labels.dims)}, so it is neither a batch for the model nor the ` +
        `labels of the ${total} samples in the other arrays. Fix or remove it.`,
    );
  }
  let next = 0;
  return counts.map((count) => {
    next += count;
    return [name, rowRange(labels, next - count, count)];
  });
}

function notABatch(origin: string, [name, array]: Named, [firstName, first]: Named): InputError {
  return new InputError(
    `${origin}: "${firstName}" is a batch of shape ${showShape(first.dims)}, but "${name}", of shape ` +
      `${showShape(array.dims)}, is neither a batch nor labels. Name the arrays: np.savez(f, x=x, labels=y).`,
  );
}
