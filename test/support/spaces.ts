import fc from "fast-check";
import type { Space } from "../../src/optimizer/space/space.js";
import { canonicalJson, type Json, type JsonObject } from "../../src/util/json.js";

export function everyPoint(space: Space) {
  return Array.from({ length: Number(space.size) }, (_, index) => space.at(BigInt(index)));
}

/** For comparing lists of configurations whatever their order. */
export function sortedTexts(list: unknown[]) {
  return list.map(canonicalJson).sort();
}

const VALUES = [null, 1, 2];

const groups = fc.array(
  fc.record({
    values: fc.subarray(VALUES, { minLength: 1 }),
    clauses: fc.array(fc.record({ on: fc.nat(9), among: fc.subarray(VALUES, { minLength: 1 }) }), { maxLength: 2 }),
    byName: fc.boolean(),
    place: fc.nat(99),
  }),
  { minLength: 1, maxLength: 6 },
);

/** Groups with crossing conditions, written in any order, beside their configurations found by brute force. */
export const conditionalSpaces = groups.map((drawn) => {
  let points: Record<string, { x: Json }>[] = [{}];
  const written = drawn.map(({ values, clauses, byName, place }, index) => {
    const wanted = new Map(index === 0 ? [] : clauses.map(({ on, among }) => [`g${on % index}`, among]));
    const [first] = wanted.keys();
    const holds = (point: Record<string, { x: Json }>) =>
      byName && first
        ? point[first] !== undefined && point[first].x !== null
        : [...wanted].every(([name, among]) => among.some((value) => point[name]?.x === value));
    points = points.flatMap((point) =>
      holds(point) ? values.map((x) => ({ ...point, [`g${index}`]: { x } })) : point,
    );
    const only_if = byName
      ? `${first}.x`
      : Object.fromEntries([...wanted].map(([name, among]) => [`${name}.x`, among]));
    return { place, entry: [`g${index}`, first ? { x: values, only_if } : { x: values }] };
  });
  const raw = Object.fromEntries(written.sort((a, b) => a.place - b.place).map(({ entry }) => entry));
  return { raw: raw as JsonObject, points };
});
