import { expect, test } from "vitest";
import { releaseBatch, withBatchCache } from "../../src/data/core/dataset.js";
import { datasetOf, randomTensor } from "../support/models.js";

test("reads a batch again only if it is past the budget", () => {
  const source = datasetOf([0, 1, 2].map((seed) => ({ x: randomTensor([2, 5], seed) })));
  const reads: number[] = [];
  const batch = (index: number) => {
    reads.push(index);
    return source.batch(index);
  };
  const data = withBatchCache({ ...source, batch }, 100);
  for (const index of [0, 1, 2, 0, 1, 2]) expect(data.batch(index)).toEqual(source.batch(index));
  expect(reads).toEqual([0, 1, 2, 2]);
});

test("finishing with a batch frees it only if it is not kept", () => {
  const source = datasetOf([0, 1].map((seed) => ({ x: randomTensor([2, 10_000], seed) })));
  const data = withBatchCache({ ...source, batch: (index) => structuredClone(source.batch(index)) }, 100_000);
  const batches = [data.batch(0), data.batch(1)];
  for (const batch of batches) releaseBatch(batch);
  expect(batches.map(({ feeds }) => feeds.x.data.length)).toEqual([20_000, 0]);
  expect(data.batch(1)).toEqual(source.batch(1));
});
