// Gives class numbers to the names that label images: the names of class folders, or the words in a label file.

import { InputError } from "../../util/errors.js";
import type { SourceContext } from "../reading/source.js";
import { IMAGENET_CLASSES, imageNetClassOf } from "./imagenet.js";

export interface Numbering {
  numbers: Map<string, number>;
  /** How the numbers were found, as a phrase such as "in sorted order". */
  rule: string;
  /** Why the numbers may not be the model's, if they are a guess. */
  doubt?: string;
}

type NumberOf = (name: string) => number | undefined;

const wholeNumber: NumberOf = (name) => (/^-?\d+(\.0*)?$/.test(name) ? Number(name) : undefined);

/** The one number in a name such as `class_3` or `3_dress`. */
const numberWithin: NumberOf = (name) => wholeNumber(/^\D*(\d+)\D*$/.exec(name)?.[1] ?? "");

/**
 * Numbers the `used` names, which have images. `all` also holds the names without any, which keep their places in
 * sorted order. `origin` is the folder or file that has the names.
 */
export function numberClasses(origin: string, used: string[], all: string[], context: SourceContext): Numbering {
  const { classes, classCount = classes?.names.length } = context;
  const by = (rule: string, numberOf: NumberOf): Numbering | undefined => {
    const numbers = used.map((name) => [name, numberOf(name)] as const);
    const isWhole = numbers.every((entry): entry is [string, number] => entry[1] !== undefined);
    return isWhole ? { rule, numbers: new Map(numbers) } : undefined;
  };
  // Models from TensorFlow's model zoo have one more class, "background", which comes first.
  const offset = (classCount ?? IMAGENET_CLASSES) - IMAGENET_CLASSES;
  const synset: NumberOf = (name) => {
    const number = offset === 0 || offset === 1 ? imageNetClassOf(name) : undefined;
    return number === undefined ? undefined : number + offset;
  };
  const named =
    (classes && by(`by the classes of ${classes.origin}`, (name) => classes.numberOf(name))) ??
    by(offset ? "as ImageNet's classes after a background class" : "as ImageNet's classes", synset);
  const known = (context.isLiteral ? undefined : named) ?? by("by their own numbers", wholeNumber);
  if (known) return known;

  // torchvision's ImageFolder, Keras and scikit-learn's LabelEncoder all number classes in sorted order.
  const sorted = { rule: "in sorted order", numbers: new Map(all.toSorted().map((name, at) => [name, at])) };
  if (classes?.isGiven) {
    const stranger = used.find((name) => classes.numberOf(name) === undefined) as string;
    // Calibration needs no labels, so its folders may have any names.
    if (context.purpose !== "evaluation")
      return { ...sorted, doubt: `"${stranger}" in ${origin} is not among the classes of ${classes.origin}` };
    throw new InputError(`${origin}: ${classes.explain(stranger)} Correct the name, or classes (--classes).`);
  }
  if (classCount === undefined || classCount === all.length) return sorted;
  const within = by("by the numbers in their names", numberWithin);
  const numbers = [...(within?.numbers.values() ?? [])];
  const fits = new Set(numbers).size === used.length && numbers.every((number) => number < classCount);
  const guess = within && fits && !context.isLiteral ? within : sorted;
  return {
    ...guess,
    doubt: `${origin} has ${all.length} classes and the model has ${classCount}, so numbering them ${guess.rule} is a guess`,
  };
}
