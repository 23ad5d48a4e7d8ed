// The names that people give their arrays: for features, for labels, and for the splits of a data set.

/** What the data is read for. It decides which split is taken from data that holds several. */
export type Purpose = "calibration" | "evaluation";

const FEATURES = /^(xs?|images?|imgs?|data|features?|inputs?|samples|pixels|pixel_values)$/i;
/** The most telling first. */
const LABELS = [/^labels?$/i, /^(ys?|y_true)$/i, /^(targets?|lbls?|gt|ground_truth|class(_ids?)?)$/i];

const SPLITS = {
  calib: /^calib(ration)?$/i,
  train: /^train(ing)?$/i,
  val: /^(val|valid|validation|dev)$/i,
  test: /^test(ing)?$/i,
  eval: /^eval(uation)?$/i,
};
type Split = keyof typeof SPLITS;

const PREFERRED: Record<Purpose, Split[]> = {
  calibration: ["calib", "train", "val", "eval", "test"],
  evaluation: ["eval", "test", "val", "calib", "train"],
};

interface ParsedName {
  /** The name without its split and number. */
  stem: string;
  split?: Split;
  number?: number;
}

/** Takes apart a name such as `x_test`, `train-images`, `testX`, `Xtrain` or `y_12`. */
export function parseName(name: string): ParsedName {
  const [, unnumbered = name, digits] = /^(.*?)[-_. ]?(\d+)$/.exec(name) ?? [];
  const words = unnumbered
    .replace(/^([xy])(?=train|test|val)|(?<=train|test|val)([xy])$/gi, "_$&_")
    .split(/[-_. ]|(?<=[a-z])(?=[A-Z])/)
    .filter(Boolean);
  const split = PREFERRED.calibration.find((each) => words.some((word) => SPLITS[each].test(word)));
  const stem = split ? words.filter((word) => !SPLITS[split].test(word)).join("_") : unnumbered;
  return { stem, split, number: digits === undefined ? undefined : Number(digits) };
}

export function isFeatureName(name: string): boolean {
  return FEATURES.test(parseName(name).stem);
}

export function isLabelName(name: string): boolean {
  return labelNameAmong([name]) !== undefined;
}

export function labelNameAmong(names: readonly string[]): string | undefined {
  const found = LABELS.flatMap((pattern) => names.filter((name) => pattern.test(parseName(name).stem)));
  return found.find((name) => /^labels?$/.test(name)) ?? found.find((name) => !parseName(name).split) ?? found[0];
}

/** Returns the names in the split that suits `purpose`, and those in the other splits. */
export function chooseSplit(names: readonly string[], purpose: Purpose): { chosen: string[]; others: string[] } {
  const named = (split: Split): string[] => names.filter((name) => parseName(name).split === split);
  const splits = PREFERRED[purpose].map(named).filter((split) => !split.every(isLabelName));
  const [chosen = [], ...others] = splits;
  return { chosen, others: others.flat() };
}
