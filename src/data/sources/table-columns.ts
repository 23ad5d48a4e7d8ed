// Decides which columns of a table (CSV or Parquet) feed each of the model's inputs, and which holds the labels.

import type { ValueInfo } from "../../onnx/graph.js";
import { elementCount } from "../../onnx/tensor.js";
import { didYouMean, InputError } from "../../util/errors.js";
import { someOf } from "../../util/words.js";
import { showShape } from "../core/array.js";
import { sampleDims } from "../core/shapes.js";
import type { SourceContext } from "../reading/source.js";
import { guessReading, LABEL_COLUMN, namedLabel, type Reading, type TableColumn } from "./table-readings.js";

export interface ColumnRoles {
  /** The columns of each of the model's inputs, in the order of its values. */
  features: TableColumn[][];
  label?: TableColumn;
  /** The columns that only custom evaluators see. */
  extras: TableColumn[];
}

const looseForm = (name: string): string =>
  name
    .normalize("NFC")
    .toLowerCase()
    .replace(/[\s_-]+/g, "");
const namesOf = (columns: TableColumn[]): string[] => columns.map(({ name }) => name);

export function assignColumns(path: string, columns: TableColumn[], context: SourceContext): ColumnRoles {
  const { inputs, notes } = context;
  context.usedColumnOptions = true;
  const given = givenLabel(path, columns, context);
  const others = columns.filter((column) => column !== given);
  let features = givenFeatures(path, columns, given, context);
  let label = given;
  if (!features && inputs.length > 1) features = inputs.map((input) => namedFeatures(path, others, input, context));
  if (features) {
    const fed = new Set(features.flat());
    label ??= namedLabel(others.filter((column) => !fed.has(column)));
  } else {
    const reading = readingForOneInput(path, columns, given, context);
    [features, label] = [[reading.features], reading.label];
  }
  const isDeclined = context.columns.label !== undefined && !given;
  if (isDeclined || (context.isLiteral && !LABEL_COLUMN.test(label?.name ?? ""))) label = undefined;
  const isGuess = !given && !LABEL_COLUMN.test(label?.name ?? "");
  if (label && isGuess && !holdsClasses(label, context)) {
    notes.add(`${path}: ${show(label)} is neither fed to the model nor taken for labels: it holds no class numbers.`);
    label = undefined;
  } else if (label && isGuess) {
    context.inferred = true;
    notes.add(`Took ${show(label)} of ${path} for the labels. If it isn't, name another with --label-column, or none.`);
  }
  const taken = new Set([...features.flat(), label]);
  const extras = columns.filter((column) => !taken.has(column));
  if (extras.length) notes.add(`These columns of ${path} don't feed the model: ${someOf(namesOf(extras))}.`);
  return { features, label, extras };
}

/** The targets of a regression go by the same names as classes do. */
function holdsClasses({ kind, role, sample }: TableColumn, { classCount = Infinity }: SourceContext): boolean {
  const isClass = (value: number): boolean => Number.isInteger(value) && value < Math.max(2, classCount);
  return kind !== "number" || role === "label" || sample.every(isClass);
}

export function show({ name, isNamed }: TableColumn): string {
  return isNamed ? `column "${name}"` : name;
}

/** Finds a column by its exact name, by its name in any letter case, or by its position from 1. */
function find(columns: TableColumn[], wanted: string | number): TableColumn | undefined {
  const [text, loose] = [String(wanted), looseForm(String(wanted))];
  return (
    columns.find(({ name }) => name === wanted) ??
    columns.find(({ name }) => typeof wanted === "string" && looseForm(name) === loose) ??
    columns.find(({ at }) => String(at + 1) === text)
  );
}

function missingColumn(path: string, columns: TableColumn[], wanted: string | number, option: string): string {
  const has = columns.some(({ isNamed }) => isNamed)
    ? `It has ${someOf(namesOf(columns), 12)}.${didYouMean(String(wanted), namesOf(columns))}`
    : `It has no header, so give a position from 1 to ${columns.length}.`;
  return `${path} has no column "${wanted}", which ${option} names. ${has}`;
}

function givenLabel(path: string, columns: TableColumn[], context: SourceContext): TableColumn | undefined {
  const { label } = context.columns;
  if (label === undefined) return undefined;
  const column = find(columns, label);
  if (column || /^none$/i.test(String(label))) return column;
  const problem = missingColumn(path, columns, label, "columns.label (--label-column)");
  // Calibration data needs no labels.
  if (context.isScored) throw new InputError(problem);
  context.notes.add(problem);
  return undefined;
}

function fits(columns: TableColumn[], input: ValueInfo, inputs: ValueInfo[]): boolean {
  if (columns.some(({ kind }) => kind === "tensor")) return columns.length === 1;
  return columns.length > 0 && !!sampleDims(input, inputs, columns.length);
}

/** Deals the columns that the user listed to the inputs, in order. */
function givenFeatures(
  path: string,
  columns: TableColumn[],
  label: TableColumn | undefined,
  { inputs, columns: options }: SourceContext,
): TableColumn[][] | undefined {
  if (!options.features) return undefined;
  const option = "columns.features (--feature-columns)";
  const listed = options.features.map((wanted) => {
    const column = find(columns, wanted);
    if (!column) throw new InputError(missingColumn(path, columns, wanted, option));
    if (column === label) throw new InputError(`${show(column)} of ${path} is given as a feature and as the label.`);
    return column;
  });
  const left = [...listed];
  const features = inputs.map((input, at) => {
    if (at === inputs.length - 1) return left;
    const fixed = (input.shape ?? []).slice(1).filter((size) => typeof size === "number");
    return left.splice(0, left[0]?.kind === "tensor" ? 1 : elementCount(fixed));
  });
  if (features.every((each, at) => fits(each, inputs[at], inputs))) return features;
  const expected = inputs.map(({ name, shape = [] }) => `"${name}" ${showShape(shape)}`).join(", ");
  throw new InputError(
    `${option} lists ${listed.length} columns, but the model expects ${expected}. List one for each value of a sample.`,
  );
}

/** Returns the columns that are named after an input, ordered by number: x, x_0, x.0, x[0] or x0. */
function columnsNamedAfter(input: ValueInfo, columns: TableColumn[], inputs: ValueInfo[]): TableColumn[] {
  const named = (form: (name: string) => string): TableColumn[] =>
    columns.filter(({ name, isNamed }) => {
      const stems = [name, name.replace(/[_. ]\d+$|\[\d+\]$/, ""), name.replace(/\d+$/, "")].map(form);
      return isNamed && stems.find((stem) => inputs.some((each) => form(each.name) === stem)) === form(input.name);
    });
  const numberOf = ({ name }: TableColumn): number => Number(/(\d+)\]?$/.exec(name)?.[1] ?? 0);
  const exact = named(String);
  return (exact.length || inputs.length === 1 ? exact : named(looseForm)).sort((a, b) => numberOf(a) - numberOf(b));
}

function namedFeatures(path: string, columns: TableColumn[], input: ValueInfo, context: SourceContext): TableColumn[] {
  const named = columnsNamedAfter(input, columns, context.inputs);
  if (fits(named, input, context.inputs)) return named;
  const fix = `Name its columns in a header: "${input.name}", or "${input.name}_0", "${input.name}_1" and so on`;
  throw misfit(path, columns, named, input, `${fix}; or list them with --feature-columns`);
}

function misfit(path: string, columns: TableColumn[], found: TableColumn[], input: ValueInfo, fix: string): InputError {
  const isText = input.type === "string";
  const texts = namesOf(columns.filter(({ kind }) => kind === "text"));
  const advice = /input_ids|mask/.test(input.name) ? " Tokenize the text first, and save the tokens." : "";
  return new InputError(
    `${path} has ${found.length} columns of ${isText ? "text" : "numbers"}` +
      `${found.length ? ` (${someOf(namesOf(found), 8)})` : ""} for input "${input.name}", ` +
      `but the model expects ${showShape(input.shape ?? [])}. ${fix}.` +
      (texts.length && !isText ? ` These hold text, not plain numbers: ${someOf(texts)}.${advice}` : ""),
  );
}

function readingForOneInput(
  path: string,
  columns: TableColumn[],
  label: TableColumn | undefined,
  context: SourceContext,
): Reading {
  const { inputs, tables, warnings } = context;
  const [input] = inputs;
  const named = columnsNamedAfter(input, columns, inputs).filter((column) => column !== label);
  const guess = guessReading(columns, { ...context, label, named, fits: (some) => fits(some, input, inputs) });
  const matched = matchEarlierTable(path, columns, guess.fits ? guess : undefined, context);
  if (matched) {
    const rest = columns.filter((column) => !matched.includes(column));
    const earlier = tables.first?.label;
    return { features: matched, label: label ?? (earlier ? find(rest, earlier) : undefined) ?? namedLabel(rest) };
  }
  if (!guess.fits) {
    const held = guess.label ? `, besides the labels in ${show(guess.label)}` : "";
    const fix = `Give one for each value of a sample${held}; or name them with --feature-columns and --label-column`;
    throw misfit(path, columns, guess.features, input, fix);
  }
  if (guess.doubt) warnings.add(`${path}: ${guess.doubt} To be sure, give --feature-columns and --label-column.`);
  if (guess.features.every(({ isNamed }) => isNamed)) {
    tables.first ??= { path, features: namesOf(guess.features), label: guess.label?.name };
  }
  return guess;
}

/** Returns this table's columns in the order of the study's first table, if it has them all. */
function matchEarlierTable(
  path: string,
  columns: TableColumn[],
  own: Reading | undefined,
  { tables: { first }, notes, warnings }: SourceContext,
): TableColumn[] | undefined {
  if (!first || !columns.some(({ isNamed }) => isNamed)) return undefined;
  // The model may take samples of any length.
  if (own && own.features.length !== first.features.length) return undefined;
  if (own?.features.every(({ name }, at) => name === first.features[at])) return own.features;
  const byName = new Map(columns.map((column) => [looseForm(column.name), column]));
  const matches = first.features.map((name) => byName.get(looseForm(name)));
  const found = matches.filter((column) => column !== undefined);
  if (new Set(found).size === matches.length) {
    if (found.some(({ at }, index) => at < found[index - 1]?.at)) {
      notes.add(`The columns of ${path} are matched by name, and fed in the order of ${first.path}.`);
    }
    return found;
  }
  const missing = first.features.filter((_, at) => !matches[at]);
  const problem = `${path} lacks columns that ${first.path} has: ${someOf(missing)}.`;
  if (!own || matches.some((column, at) => column && column !== own.features[at])) {
    throw new InputError(`${problem} Give both files the same column names.`);
  }
  const standIns = own.features.filter((_, at) => !matches[at]);
  warnings.add(`${problem} These are fed in their place, by position: ${someOf(namesOf(standIns))}.`);
  return undefined;
}
