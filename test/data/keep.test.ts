import { expect, test } from "vitest";
import { keepingBatches } from "../../src/data/keep.js";
import { datasetOf, randomTensor } from "../support/models.js";

test("reads a batch again only if it is past the budget", () => {
  const source = datasetOf([0, 1, 2].map((seed) => ({ x: randomTensor([2, 5], seed) })));
  const reads: number[] = [];
  const batch = (index: number) => {
    reads.push(index);
    return source.batch(index);
  };
  const data = keepingBatches({ ...source, batch }, 100);
  for (const index of [0, 1, 2, 0, 1, 2]) expect(data.batch(index)).toEqual(source.batch(index));
  expect(reads).toEqual([0, 1, 2, 2]);
});
