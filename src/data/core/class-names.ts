// The names of a model's classes, which turn a label that is a word, or a folder's name, into a class number.

import { didYouMean } from "../../util/errors.js";
import { someOf } from "../../util/words.js";

const looseForm = (name: string): string =>
  name
    .normalize("NFC")
    .toLowerCase()
    .replace(/[\s_/-]+/g, " ")
    .trim();

/** The names in a line such as `n01440764 tench, Tinca tinca`: the synset id, the rest, and each synonym. */
function synonymsOf(name: string): string[] {
  const [, synset, rest = name] = /^(n\d{8})[\s,:]+(.+)/.exec(name) ?? [];
  return [...(synset ? [synset, rest] : []), ...rest.split(",")];
}

/** Maps each key to the classes that have it. */
function indexBy(names: readonly string[], keysOf: (name: string) => string[]): Map<string, Set<number>> {
  const index = new Map<string, Set<number>>();
  for (const [number, name] of names.entries()) {
    for (const key of keysOf(name)) if (key) index.set(key, (index.get(key) ?? new Set()).add(number));
  }
  return index;
}

export class ClassNames {
  private readonly exact: Map<string, Set<number>>;
  private readonly loose: Map<string, Set<number>>;
  private readonly synonyms: Map<string, Set<number>>;

  constructor(
    /** Each class's name, at its number. */
    readonly names: readonly string[],
    /** Where the names come from, for messages: a file or a key. */
    readonly origin: string,
    /** False if the names were only found beside the model, so that the data need not use them. */
    readonly isGiven = true,
  ) {
    this.exact = indexBy(names, (name) => [name]);
    this.loose = indexBy(names, (name) => [looseForm(name)]);
    this.synonyms = indexBy(names, (name) => synonymsOf(name).map(looseForm));
  }

  /**
   * Returns the number of the one class that `word` names. An exact match wins, then one that ignores letter case,
   * spaces, hyphens and underscores, and then a synonym.
   */
  numberOf(word: string): number | undefined {
    const numbers = this.matches(word);
    return numbers.length === 1 ? numbers[0] : undefined;
  }

  /** Says why `numberOf` has no number for `word`, in whole sentences. */
  explain(word: string): string {
    const numbers = this.matches(word);
    if (numbers.length > 1) {
      return `"${word}" names the classes ${numbers.join(" and ")} of ${this.origin}. Use the number instead.`;
    }
    const known = someOf(this.names.map((name) => `"${name}"`));
    return `"${word}" is not among the classes of ${this.origin}: ${known}.${didYouMean(word, this.names)}`;
  }

  private matches(word: string): number[] {
    const loose = looseForm(word);
    return [...(this.exact.get(word) ?? this.loose.get(loose) ?? this.synonyms.get(loose) ?? [])];
  }
}

/** What is known of a model's classes. */
export interface ModelClasses {
  classes?: ClassNames;
  /** The width of the model's first output, if that is one row of scores for each sample. */
  classCount?: number;
}
