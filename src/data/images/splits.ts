// Chooses among the folders or label files of a data set's splits, such as train/ and val/.

import { type Purpose, parseName } from "../reading/array-names.js";

/** Validation comes before test, because an image data set's test split often has no labels. */
const PREFERRED: Record<Purpose, string[]> = {
  calibration: ["calib", "train", "test", "val", "eval"],
  evaluation: ["eval", "val", "test", "calib", "train"],
};

/** Returns the split that a name such as `val`, `Training`, `train2017` or `seg_test` stands for. */
export function splitOf(name: string): string | undefined {
  return parseName(name.replace(/set$/i, "")).split;
}

/** Picks the item whose name suits the purpose best. Returns undefined unless the names are of several splits. */
export function splitFor<Item>(purpose: Purpose, items: Item[], nameOf: (item: Item) => string): Item | undefined {
  const found = PREFERRED[purpose].flatMap((split) => items.find((item) => splitOf(nameOf(item)) === split) ?? []);
  return found.length > 1 ? found[0] : undefined;
}
