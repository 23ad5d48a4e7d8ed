// Guesses the features and the label of a table for a model with one input. It lists the plausible readings, the most
// likely first, and takes the first whose number of features fits the input.

import { someOf } from "../../util/words.js";
import type { SourceContext } from "../reading/source.js";

export interface TableColumn {
  /** The position in the file, from 0. */
  at: number;
  /** The header's cell, or else "column 3". */
  name: string;
  isNamed: boolean;
  /** A `formatted` column has no plain numbers, but cells such as `yes` or `10%`. A `tensor` is a list or an image. */
  kind: "number" | "formatted" | "text" | "tensor";
  /** The first rows' values, with NaN for what is not a number. */
  sample: number[];
  /** Set if the file shows that the column is no feature, or that it holds labels. */
  role?: "index" | "label";
}

export interface Reading {
  features: TableColumn[];
  label?: TableColumn;
  /** A sentence that says why the reading may be wrong. */
  doubt?: string;
}

interface Clues extends Pick<SourceContext, "inputs" | "classCount"> {
  /** The column that the user gave as the label. */
  label?: TableColumn;
  /** The columns that are named after the input. */
  named: TableColumn[];
  fits(features: TableColumn[]): boolean;
}

export const LABEL_COLUMN = /^(labels?|target|class)$/i;
const SURE_LABEL =
  /^(y|y[_ ]?(true|test|val|train)|ground[_ ]?truth|(true[_ ])?(label|class)[_ ]?(id|idx|index|name)?)$/i;
/** Names that are usually the label's, but may be a feature's. */
const LIKELY_LABEL = /^(targets|classes|outcome|survived|species|variety|diagnosis|category|churn|digit|.*[_ ]label)$/i;
const ROW_NAME = /^(unnamed: 0|id|index|#)$/i;
const ID = /(^|[_ .-])(id|ID|Id|idx|uuid)$|[a-z](Id|ID)$|^(passenger|customer|user|patient|sample|row)id$/;
const ROW_NUMBER = /^(row|row[_ ]?(number|num|no)|no\.?|nr\.?|s\.? ?no\.?|unnamed: [\d.]+|__index_level_\d+__)$/i;
const DATE = /(^|[_ ])(date|datetime|timestamp)$/i;

const isId = ({ name }: TableColumn): boolean => ID.test(name) || ID.test(name.toLowerCase()) || ROW_NUMBER.test(name);
const isUnique = ({ sample }: TableColumn): boolean =>
  sample.every(Number.isInteger) && new Set(sample).size === sample.length;
const countsRows = ({ sample }: TableColumn): boolean =>
  sample.length > 3 && sample.every((value, row) => value === sample[0] + row);
const list = (columns: TableColumn[]): string => someOf(columns.map(({ name }) => name));

/** Whether the column is the `y` of a point, beside its `x` or `z`. */
function isCoordinate(column: TableColumn, columns: TableColumn[]): boolean {
  return (
    /^y$/i.test(column.name) && columns.some(({ name, at }) => Math.abs(at - column.at) === 1 && /^[xz]$/i.test(name))
  );
}

function sureLabel(columns: TableColumn[]): TableColumn | undefined {
  const usual = columns.filter(({ name }) => LABEL_COLUMN.test(name));
  return (
    usual.find(({ name }) => /^label/i.test(name)) ??
    usual.at(0) ??
    columns.find(({ role }) => role === "label") ??
    columns.find((column) => SURE_LABEL.test(column.name) && !isCoordinate(column, columns))
  );
}

/** Picks the label by its name, among columns that don't feed the model. */
export function namedLabel(columns: TableColumn[]): TableColumn | undefined {
  return sureLabel(columns) ?? columns.find(({ name }) => LIKELY_LABEL.test(name));
}

/** Returns the first reading that fits, or else the most likely one, for the message. */
export function guessReading(columns: TableColumn[], clues: Clues): Reading & { fits: boolean } {
  const unclaimed = columns.filter((column) => !clues.named.includes(column));
  const label = clues.label ?? sureLabel(unclaimed);
  const usable = columns.filter((column) => column !== label && column.role !== "index" && !ROW_NAME.test(column.name));
  const byName = { features: clues.named, label };
  const isText = clues.inputs[0].type === "string";
  const tensors = usable.filter(({ kind }) => kind === "tensor");
  const others: Reading[] = isText
    ? textReadings(usable, label)
    : tensors.length
      ? [{ features: tensors, label }]
      : numericReadings(usable, label, clues);
  const readings = isText || tensors.length ? [byName, ...others] : [...others, byName];
  const reading = readings.find(({ features }) => clues.fits(features));
  if (!reading) return { ...others[0], fits: false };

  const isNamedAfterInput = reading.features.every((column) => clues.named.includes(column));
  const features = isNamedAfterInput ? clues.named.filter((each) => reading.features.includes(each)) : reading.features;
  const rest = unclaimed.filter((column) => !features.includes(column));
  // A last column of words is the label in files such as iris.data.
  const last = rest.find((column) => column === columns.at(-1) && !column.isNamed && column.kind !== "number");
  const words = last && !columns.some(({ isNamed }) => isNamed) ? last : undefined;
  return { ...reading, features, label: reading.label ?? namedLabel(rest) ?? words, fits: true };
}

function textReadings(usable: TableColumn[], label: TableColumn | undefined): Reading[] {
  const texts = usable.filter(({ kind }) => kind === "text" || kind === "formatted");
  return [texts, texts.filter((column) => !isId(column) && !LIKELY_LABEL.test(column.name))].map((features) => ({
    features,
    label,
  }));
}

function numericReadings(usable: TableColumn[], known: TableColumn | undefined, clues: Clues): Reading[] {
  const numeric = usable.filter(({ kind }) => kind !== "text");
  const formatted = numeric.filter(({ kind }) => kind === "formatted");
  const isRowId = (column: TableColumn): boolean => isId(column) && isUnique(column);
  const isBookkeeping = (column: TableColumn): boolean =>
    isId(column) || DATE.test(column.name) || (column.at === 0 && countsRows(column));

  /** Lists the readings with this label: without the ids of rows, with them, and without anything like them. */
  const readings = (label: TableColumn | undefined, dropped: TableColumn[] = [], doubt?: string): Reading[] => {
    const all = numeric.filter((column) => column !== label && !dropped.includes(column));
    return [all.filter((each) => !isRowId(each)), all, all.filter((each) => !isBookkeeping(each))].map((features) => {
      const odd = features.filter((each) => isRowId(each) || (!label && LIKELY_LABEL.test(each.name)));
      const oddness = odd.length ? `the model is fed ${list(odd)}, whose name suggests an id or a label.` : undefined;
      return { features, label, doubt: doubt ?? oddness };
    });
  };
  if (known) return [...readings(known), ...readings(known, formatted)];

  const likely = numeric.find(({ name }) => LIKELY_LABEL.test(name));
  const byPosition = labelsByPosition(numeric, usable, clues.classCount);
  const isLastFed = numeric.at(-1)?.kind === "number";
  const dropping = `${list(formatted)} is left out, and the last column is fed to the model; it may be the label.`;
  return [
    ...readings(undefined),
    ...(likely ? readings(likely) : []),
    ...byPosition.flatMap(({ label, doubt }) => readings(label, [], doubt)),
    ...(formatted.length ? readings(undefined, formatted, isLastFed ? dropping : undefined) : []),
    ...(likely ? readings(likely, formatted) : []),
    ...numeric.filter((column) => isCoordinate(column, usable)).flatMap((y) => readings(y)),
  ];
}

/** Lists the columns that may be the label when there is one too many: the last, or the first, as in MNIST's CSV. */
function labelsByPosition(
  numeric: TableColumn[],
  usable: TableColumn[],
  classCount: number | undefined,
): Omit<Reading, "features">[] {
  const [first, last] = [numeric[0], numeric.at(-1)];
  if (!last || first === last) return [];
  const limit = classCount === undefined ? 1000 : Math.max(2, classCount);
  const inRange = ({ sample }: TableColumn): boolean =>
    sample.every((value) => Number.isInteger(value) && value >= -1 && value < limit);
  const holdsClasses = (column: TableColumn): boolean => inRange(column) && new Set(column.sample).size > 1;
  const couldBeFirst = holdsClasses(first) && !isUnique(first);
  if (usable.some(({ isNamed }) => isNamed)) {
    const isLabel = last.kind === "number" && holdsClasses(last);
    return isLabel
      ? [{ label: last, doubt: `there is a column too many, so ${last.name} is not fed to the model.` }]
      : [];
  }
  if (holdsClasses(last)) {
    return [{ label: last, doubt: couldBeFirst ? "the labels may be in the first column, not the last." : undefined }];
  }
  if (couldBeFirst) return [{ label: first, doubt: "the labels seem to be in the first column, not the last." }];
  return [{ label: last, doubt: "there is a column too many, and the last doesn't look like class numbers." }];
}
