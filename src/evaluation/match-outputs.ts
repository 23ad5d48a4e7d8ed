// Makes two models' outputs comparable element by element. Rows that depend on a selection (selections.ts) are put in
// matching order, and strings become 1 where they are equal.

import { primaryInput } from "../data/core/shapes.js";
import type { Dimension, Graph, ValueInfo } from "../onnx/graph.js";
import { stringsIn } from "../onnx/strings.js";
import { bytesOf, elementCount, type Tensor, tensorFromBytes } from "../onnx/tensor.js";
import type { Tensors } from "../runtime/session.js";
import { asFloats } from "./difference.js";
import { type Assignment, alignFrames, alignRows, assignRows, type Rows } from "./row-assignment.js";
import { type Selection, selectionsOf } from "./selections.js";

interface SelectedOutput extends Selection {
  /** The axes whose size is neither fixed nor that of an input. */
  freeAxes: number[];
  /** Whether the first axis may count the samples. */
  batched: boolean;
}

export type SelectedOutputs = Record<string, SelectedOutput | undefined>;

/** `outputs` are the graph's, with the shapes that the runtime inferred. */
export function selectedOutputsOf(graph: Graph, outputs: readonly ValueInfo[]): SelectedOutputs {
  const isFree = (size: Dimension): boolean =>
    size === "" || (typeof size === "string" && !graph.inputs.some(({ shape }) => shape?.includes(size)));
  const fixedBatch = typeof primaryInput(graph.inputs)?.shape?.[0] === "number";
  const entries = Object.entries(selectionsOf(graph)).map(([name, selection]) => {
    const shape = outputs.find((output) => output.name === name)?.shape ?? [];
    const freeAxes = [...shape.keys()].filter((axis) => isFree(shape[axis]));
    return [name, { ...selection, freeAxes, batched: fixedBatch || typeof shape[0] !== "number" }];
  });
  return Object.fromEntries(entries);
}

/** One output of both models, with its rows along `axis`. */
interface Member {
  name: string;
  both: Tensor[];
  selected: SelectedOutput;
  hasSamples: boolean;
  axis: number;
}

type Candidate = Omit<Member, "axis">;

/** The axes that could hold the rows: the only one whose size differs, or else any but the samples'. */
function possibleAxes({ both: [{ dims }, other], hasSamples }: Candidate): number[] {
  if (dims.length !== other.dims.length) return [];
  const unequal = [...dims.keys()].filter((axis) => dims[axis] !== other.dims[axis]);
  if (unequal.length > 0) return unequal.length === 1 ? unequal : [];
  return [...dims.keys()].filter((axis) => axis > 0 || !hasSamples);
}

/** The axis that this output's own sizes show to hold the rows, if any does. */
function evidentAxis(candidate: Candidate): number | undefined {
  const { kind, count, direct, freeAxes } = candidate.selected;
  const [{ dims }, other] = candidate.both;
  const axes = possibleAxes(candidate);
  if (String(dims) !== String(other.dims)) return axes[0];
  // One duration may grow as another shrinks, which shifts the frames between them.
  if (kind === "sized") return axes.filter((axis) => freeAxes.includes(axis)).sort((a, b) => dims[b] - dims[a])[0];
  // After a sum over the rows, a last axis of features may have their size by chance.
  const likely = axes.filter((axis) => direct || axis < dims.length - 1);
  if (count !== undefined) return likely.find((axis) => dims[axis] === count);
  const long = likely.filter((axis) => dims[axis] > 1);
  if (freeAxes.length > 0) return long.find((axis) => freeAxes.includes(axis));
  // A detector may pad its rows to a fixed number.
  return direct && kind === "ranked" ? long[0] : undefined;
}

/** Groups the outputs that share a selection and a number of rows, as a detector's boxes, scores and classes do. */
function groupsOf(candidates: Candidate[]): Member[][] {
  const waiting = new Set(candidates);
  const groups: Member[][] = [];
  for (const leader of waiting) {
    const rowAxis = evidentAxis(leader);
    if (rowAxis === undefined) continue;
    const group = [...waiting].flatMap((candidate) => {
      const fits = (axis: number): boolean =>
        candidate.both.every(({ dims }, side) => dims[axis] === leader.both[side].dims[rowAxis]);
      const axis = [evidentAxis(candidate) ?? [], possibleAxes(candidate)].flat().find(fits);
      if (axis === undefined || candidate.selected.id !== leader.selected.id) return [];
      waiting.delete(candidate);
      return [{ ...candidate, axis }];
    });
    groups.push(group);
  }
  return groups;
}

/** A tensor as [lists, outer, count, inner]. A row is the [outer, inner] values at one index of `count`. */
function layoutOf({ dims }: Tensor, axis: number, lists: number): { outer: number; count: number; inner: number } {
  return {
    outer: elementCount(dims.slice(0, axis)) / lists,
    count: dims[axis],
    inner: elementCount(dims.slice(axis + 1)),
  };
}

/** One side's rows, with the group's outputs side by side. Each output is scaled to unit energy, so all count alike. */
function rowsOf(group: Member[], side: number, lists: number): Rows[] {
  const layouts = group.map(({ both, axis }) => layoutOf(both[side], axis, lists));
  const [{ count }] = layouts;
  const width = layouts.reduce((sum, { outer, inner }) => sum + outer * inner, 0);
  const all = new Float32Array(lists * count * width);
  let start = 0;
  for (const [index, { both }] of group.entries()) {
    const { outer, inner } = layouts[index];
    const energy = asFloats(both[0]).reduce((sum, value) => (Number.isFinite(value) ? sum + value * value : sum), 0);
    const [values, scale] = [asFloats(both[side]), 1 / Math.sqrt(energy || 1)];
    for (let at = 0; at < values.length; at++) {
      const [block, row] = [Math.floor(at / inner / count), Math.floor(at / inner) % count];
      const to = (Math.floor(block / outer) * count + row) * width + start + (block % outer) * inner + (at % inner);
      if (Number.isFinite(Math.fround(values[at] * scale))) all[to] = values[at] * scale;
    }
    start += outer * inner;
  }
  const size = count * width;
  return Array.from({ length: lists }, (_, at) => ({ values: all.subarray(at * size, (at + 1) * size), count, width }));
}

/** Puts one side's rows in the order of each list's pairs, with zeros for the rest of `length`. */
function reordered({ both, axis }: Member, side: number, assignments: Assignment[], length: number): Tensor {
  const tensor = both[side];
  const { outer, count, inner } = layoutOf(tensor, axis, assignments.length);
  const [source, size] = [bytesOf(tensor), inner * tensor.data.BYTES_PER_ELEMENT];
  const bytes = new Uint8Array(assignments.length * outer * length * size);
  for (let block = 0; block < assignments.length * outer; block++) {
    for (const [to, pair] of assignments[Math.floor(block / outer)].pairs.entries()) {
      const from = (block * count + pair[side]) * size;
      if (pair[side] >= 0) bytes.set(source.subarray(from, from + size), (block * length + to) * size);
    }
  }
  return tensorFromBytes(tensor.type, tensor.dims.with(axis, length), bytes);
}

/** More rows than this are aligned in order, as assigning them takes up to cubic time. */
const MOST_ASSIGNED_ROWS = 2048;

function pairRows(kind: Selection["kind"], left: Rows, right: Rows): Assignment {
  if (kind === "ranked" && Math.max(left.count, right.count) <= MOST_ASSIGNED_ROWS) return assignRows(left, right);
  return kind === "sized" ? alignFrames(left, right) : alignRows(left, right);
}

/** Numbers the strings of both models from 1. */
function numbered(both: Tensor[]): Tensor[] {
  const strings = both.map(stringsIn);
  const numbers = new Map([...new Set(strings.flat())].map((text, at) => [text, at + 1]));
  return both.map(({ dims }, side) => ({
    type: "int32",
    dims,
    data: Int32Array.from(strings[side], (text) => numbers.get(text) ?? 0),
  }));
}

function equalities([exact, actual]: Tensor[]): Tensor[] {
  const same = Uint8Array.from(asFloats(actual), (value, at) => Number(value === exact.data[at]));
  const ones = new Uint8Array(exact.data.length).fill(1);
  return [ones, same].map((data, side) => ({ type: "bool", dims: [exact, actual][side].dims, data }));
}

export interface MatchedOutput {
  exact: Tensor;
  actual: Tensor;
  /** Set if the rows of all the batch's samples are in one list, which can't be split by sample. */
  pooled?: boolean;
}

/** Matches the outputs that both models gave for a batch of `rows` samples. Any other output is returned as it is. */
export function matchOutputs(
  exact: Tensors,
  actual: Tensors,
  rows: number,
  selectedOutputs: SelectedOutputs = {},
): Record<string, MatchedOutput> {
  const names = Object.keys(exact).filter((name) => actual[name]);
  const areStrings = (name: string): boolean => exact[name].type === "string" && actual[name].type === "string";
  const tensors = new Map(
    names.map((name) => [name, areStrings(name) ? numbered([exact[name], actual[name]]) : [exact[name], actual[name]]]),
  );
  const candidates = [...tensors].flatMap(([name, both]) => {
    const selected = selectedOutputs[name];
    const hasSamples = both.every(({ dims }) => dims.length > 1 && dims[0] === rows);
    return selected ? [{ name, both, selected, hasSamples: hasSamples && selected.batched }] : [];
  });
  const pooled = new Set<string>();
  for (const group of groupsOf(candidates)) {
    const bySample = group.every(({ hasSamples }) => hasSamples);
    const [left, right] = [0, 1].map((side) => rowsOf(group, side, bySample ? rows : 1));
    const assignments = left.map((list, at) => pairRows(group[0].selected.kind, list, right[at]));
    const length = Math.max(...assignments.map(({ pairs }) => pairs.length));
    for (const member of group) {
      tensors.set(
        member.name,
        [0, 1].map((side) => reordered(member, side, assignments, length)),
      );
      if (!bySample) pooled.add(member.name);
    }
  }
  return Object.fromEntries(
    [...tensors].map(([name, both]) => {
      const [left, right] = areStrings(name) ? equalities(both) : both;
      return [name, { exact: left, actual: right, pooled: pooled.has(name) }];
    }),
  );
}
