import fc from "fast-check";
import { expect, test } from "vitest";
import { matchLayers } from "../../src/onnx/find-layers.js";

const layers = (text: string) =>
  text.split(" ").map((each) => ({ name: each.split(":")[0], shape: each.split(":")[1] }));
const matched = (left: string, right: string) =>
  matchLayers(layers(left), layers(right)).map(({ left, right, by }) => `${left.name}=${right.name} ${by}`);

test("names win over order, and the rest go by order and shape", () => {
  expect(matched("a:1 b:1 c:2 d:3", "b:1 a:1 new:9 y:3")).toEqual(["a=a name", "b=b name", "d=y order"]);
});

test("a name that an exporter's numbering moved to another layer does not mislead", () => {
  expect(matched("Conv_0:1 Conv_1:2", "Conv_0:7 Conv_1:1 Conv_2:2")).toEqual([
    "Conv_0=Conv_1 order",
    "Conv_1=Conv_2 order",
  ]);
});

test("a layer that was widened keeps its namesake", () => {
  expect(matched("a:1 b:2", "a:2 b:4 c:9")).toEqual(["a=a name", "b=b name"]);
  expect(matched("Conv_0:1 Conv_1:2", "Conv_0:2 Conv_1:4")).toEqual(["Conv_0=Conv_0 name", "Conv_1=Conv_1 name"]);
});

test("unnamed layers give as many pairs as brute force finds, in order", () => {
  const longest = (a: string[], b: string[]): number =>
    a.length && b.length
      ? Math.max(
          a[0] === b[0] ? 1 + longest(a.slice(1), b.slice(1)) : 0,
          longest(a.slice(1), b),
          longest(a, b.slice(1)),
        )
      : 0;
  const shapes = fc.array(fc.constantFrom("p", "q", "r"), { maxLength: 6 });
  const property = fc.property(shapes, shapes, (a, b) => {
    const [left, right] = [a, b].map((list) => list.map((shape, at) => ({ name: "", shape, at })));
    const matches = matchLayers(left, right);
    expect(matches).toHaveLength(longest(a, b));
    for (const [at, match] of matches.entries()) {
      expect(match.left.shape).toBe(match.right.shape);
      expect(match.right.at).toBeGreaterThan(matches[at - 1]?.right.at ?? -1);
    }
  });
  fc.assert(property, { seed: 1 });
});
