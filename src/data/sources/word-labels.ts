// Turns a table's labels that are words into class numbers.

import { InputError } from "../../util/errors.js";
import { counted, someOf } from "../../util/words.js";
import { type SourceArray, textArray, untypedArray } from "../core/array.js";
import type { SourceContext } from "../reading/source.js";
import { truthIn } from "./csv-numbers.js";

export interface WordLabels {
  /** Returns -1, which accuracy leaves out, for an empty cell. */
  numberOf(word: string): number;
  /** Whether the words only spell 1 and 0, such as `true` and `false`. */
  areTruths: boolean;
}

/** A column with more distinct values than this holds free text. */
export const MAX_WORDS = 2 ** 16;

const folded = (word: string): string => word.normalize("NFC").toLowerCase();

/**
 * Numbers `found`, the distinct labels in the file at `path`: by the model's class names, or else in sorted order.
 * Returns undefined if the numbers can't be known, so that the labels stay text.
 */
export function numberWords(path: string, found: Set<string>, context: SourceContext): WordLabels | undefined {
  const { classes, isLiteral } = context;
  const words = [...found].filter(Boolean);
  const by = (numberOf: (word: string) => number | undefined, areTruths = false): WordLabels => {
    const numbers = new Map(words.map((word) => [word, numberOf(word)]));
    return { numberOf: (word) => numbers.get(word) ?? -1, areTruths };
  };
  if (!words.length || words.length > MAX_WORDS) return undefined;
  context.inferred = true;
  const unknown = words.find((word) => classes?.numberOf(word) === undefined);
  if (classes && unknown === undefined && !isLiteral) {
    context.notes.add(`The labels of ${path} are numbered by the classes of ${classes.origin}.`);
    return by((word) => classes.numberOf(word));
  }
  if (words.every((word) => truthIn(word) !== undefined) && !isLetterClass(words, context)) return by(truthIn, true);
  if (isLiteral) return undefined;
  if (classes?.isGiven && unknown) {
    // Calibration needs no labels.
    if (!context.isScored) return undefined;
    throw new InputError(`${path}: the label ${classes.explain(unknown)}`);
  }
  const sorted = sortedClasses(path, words, context);
  const numbers = new Map(sorted?.map((word, number) => [folded(word), number]));
  return sorted && by((word) => numbers.get(folded(word)));
}

/** Whether letters such as N and Y are among more than two classes, and so don't mean no and yes. */
function isLetterClass(words: string[], { classCount = 2 }: SourceContext): boolean {
  return classCount > 2 && words.every(({ length }) => length === 1);
}

/** Sorts the words of this table and of those before it, as scikit-learn's LabelEncoder does. */
function sortedClasses(path: string, words: string[], context: SourceContext): string[] | undefined {
  const { classCount, tables, notes, warnings } = context;
  const spellings = new Map([...words.sort().reverse(), ...(tables.words ?? [])].map((word) => [folded(word), word]));
  const sorted = [...spellings.values()].sort();
  tables.words = sorted;
  const fix = "give the model's classes in order, with --classes";
  // With a class absent, every later word would get another class's number. One score stands for two classes.
  if (sorted.length < 2 || (classCount !== undefined && sorted.length !== Math.max(2, classCount))) {
    const model = classCount === undefined ? "" : `, but the model has ${counted(classCount, "output")}`;
    const found = `The labels of ${path} are ${counted(sorted.length, "word")} (${someOf(sorted)})${model}`;
    (context.isScored ? warnings : notes).add(`${found}, so they stay text. For accuracy, ${fix}.`);
    return undefined;
  }
  context.labelDoubt = `numbering the labels of ${path} in sorted order is a guess`;
  const numbering = someOf(sorted.map((word, number) => `${word} is ${number}`));
  notes.add(`The labels of ${path} are numbered in sorted order: ${numbering}. For another order, ${fix}.`);
  return sorted;
}

/** Returns the arrays for these labels. Custom evaluators get the words too, as the extra `labels`. */
export function labelArrays(texts: string[], words: WordLabels | undefined): Record<string, SourceArray> {
  const dims = [texts.length];
  if (!words) return { labels: textArray(dims, texts) };
  const numbers = untypedArray(dims, Float64Array.from(texts, words.numberOf));
  return words.areTruths ? { labels: numbers } : { label: numbers, labels: textArray(dims, texts) };
}
