// Decides whether an array such as `y` or `target` holds labels, and numbers the labels that are words.

import { InputError } from "../../util/errors.js";
import { someOf } from "../../util/words.js";
import {
  blocksOf,
  type FoundLabels,
  isNumberType,
  type Part,
  type SourceArray,
  stringsOf,
  untypedArray,
} from "../core/array.js";
import { isOneHot, rowsOf } from "../core/labels.js";
import type { SourceContext } from "../reading/source.js";

export async function holdsOneHotRows(array: SourceArray, scratch: string): Promise<boolean> {
  const classes = array.dims.at(-1) ?? 1;
  return isNumberType(array.type) && classes > 1 && (await isOneHot(array, classes, scratch));
}

/** Gives the parts their candidates as labels, if those are classes. All parts are judged together, to agree. */
export async function withLabels(
  parts: (Part & { candidate?: FoundLabels })[],
  context: SourceContext,
): Promise<Part[]> {
  const candidates = parts.flatMap(({ candidate }) => candidate ?? []);
  const isPlain = ({ name, array }: FoundLabels): boolean => /^labels?$/.test(name) && isNumberType(array.type);
  if (context.isLiteral || candidates.every(isPlain)) return parts;
  const [{ name }] = candidates;
  const arrays = candidates.map(({ array }) => array);
  const areWords = arrays.every(({ type }) => !isNumberType(type));
  const labels = areWords
    ? await numberWords(name, arrays, context)
    : ((await whyNotClasses(arrays, context)) ?? arrays);
  if (typeof labels === "string") {
    context.notes.add(`The array "${name}" is not taken for labels: ${labels}`);
    return parts;
  }
  context.inferred = true;
  let next = 0;
  return parts.map((part) =>
    part.candidate ? { ...part, labels: { ...part.candidate, array: labels[next++] } } : part,
  );
}

/** Targets of a regression go by the same names as classes do. */
async function whyNotClasses(
  arrays: SourceArray[],
  { classCount, scratch }: SourceContext,
): Promise<string | undefined> {
  const end = Math.max(2, classCount ?? Number.POSITIVE_INFINITY);
  for (const array of arrays) {
    if (!isNumberType(array.type)) return "it holds text in some batches, and numbers in others.";
    for await (const values of rowsOf(array, 1, scratch)) {
      const odd = values.find((value) => !Number.isInteger(value) || value >= end);
      if (odd === undefined) continue;
      return `it holds ${odd}, and classes are whole numbers${classCount ? ` from 0 to ${end - 1}` : ""}.`;
    }
  }
  return undefined;
}

/** Returns the arrays as class numbers, or as a string the reason why the words' numbers aren't known. */
async function numberWords(
  name: string,
  arrays: SourceArray[],
  context: SourceContext,
): Promise<SourceArray[] | string> {
  const texts: string[][] = [];
  for (const array of arrays) {
    const blocks: string[][] = [];
    for await (const block of blocksOf(array, array.itemSize, context.scratch)) blocks.push(stringsOf(array, block));
    texts.push(blocks.flat());
  }
  const numbers = classNumbers(name, [...new Set(texts.flat())].sort(), context);
  if (typeof numbers === "string") return numbers;
  return arrays.map(({ dims }, at) =>
    untypedArray(
      dims,
      Float64Array.from(texts[at], (word) => numbers.get(word) as number),
    ),
  );
}

function classNumbers(
  name: string,
  words: string[],
  { classes, classCount, notes }: SourceContext,
): Map<string, number> | string {
  const numbered = (source: string, numberOf: (word: string, at: number) => number): Map<string, number> => {
    const numbers = new Map(words.map((word, at) => [word, numberOf(word, at)]));
    notes.add(`The labels are numbered ${source}: ${someOf([...numbers].map(([word, n]) => `"${word}" is ${n}`))}.`);
    return numbers;
  };
  const unknown = words.find((word) => classes?.numberOf(word) === undefined);
  if (classes && unknown === undefined)
    return numbered(`by ${classes.origin}`, (word) => Number(classes.numberOf(word)));
  if (words.every((word) => /^-?\d+$/.test(word))) return new Map(words.map((word) => [word, Number(word)]));
  if (classes?.isGiven && unknown !== undefined) throw new InputError(`in "${name}", ${classes.explain(unknown)}`);
  // Sorted order is scikit-learn's and torchvision's, but it gives the right numbers only if no class is absent.
  if (classCount && words.length === Math.max(2, classCount)) return numbered("in sorted order", (_, at) => at);
  const model = classCount ? `, and the model has ${classCount} classes` : "";
  return `it holds ${words.length} different words${model}. Name the model's classes in order with classes (--classes).`;
}
