import { gaussian, sum } from "../src/optimizer/samplers/numeric.js";
import { parseSpace } from "../src/optimizer/space/space.js";
import { hashJson } from "../src/util/hash.js";
import { isObject, type JsonObject } from "../src/util/json.js";
import { createRandom } from "../src/util/random.js";

/** Minimised, with a least value of 0. */
export interface Problem {
  space: object;
  objective(params: JsonObject): number;
  /** What the sampler is told instead of the objective, when measurements are noisy. */
  observed?(params: JsonObject): number;
}

/** Two minimised objectives. Only points below `reference` in both count towards the hypervolume. */
export interface TradeOff {
  space: object;
  objectives(params: JsonObject): number[];
  reference: [number, number];
}

function repeated(count: number, domain: object): object {
  return Object.fromEntries(Array.from({ length: count }, (_, index) => [`x${index}`, domain]));
}

function numbersOf(params: JsonObject): number[] {
  return Object.values(params).map(Number);
}

function box(count: number, low: number, high: number, objective: (x: number[]) => number): Problem {
  return { space: repeated(count, { type: "float", low, high }), objective: (params) => objective(numbersOf(params)) };
}

/** A table with random main effects of falling size, and random interactions between neighbouring parameters. */
function interacting(sizes: number[], label: string): Problem {
  const random = createRandom(label);
  const main = sizes.map((size, at) => Array.from({ length: size }, () => gaussian(random) / (1 + at / 2)));
  const pairs = sizes.map(() => Array.from({ length: 64 }, () => 0.35 * gaussian(random)));
  const score = (picks: number[]): number =>
    sum(picks.map((pick, at) => main[at][pick] + pairs[at][8 * pick + picks[(at + 1) % picks.length]]));
  const all = sizes.reduce<number[][]>(
    (rows, size) => rows.flatMap((row) => Array.from({ length: size }, (_, pick) => [...row, pick])),
    [[]],
  );
  const least = Math.min(...all.map(score));
  return {
    space: Object.fromEntries(
      sizes.map((size, at) => [`x${at}`, Array.from({ length: size }, (_, pick) => `c${pick}`)]),
    ),
    objective: (params) =>
      Math.expm1(score(Object.values(params).map((name) => Number(String(name).slice(1)))) - least),
  };
}

const branin = box(2, 0, 15, ([shifted, y]) => {
  const x = shifted - 5;
  const valley = y - (5.1 * x * x) / (4 * Math.PI ** 2) + (5 * x) / Math.PI - 6;
  return valley ** 2 + 10 * (1 - 1 / (8 * Math.PI)) * Math.cos(x) + 10 - 0.397887357729738;
});

const bowl = box(5, 0, 1, (x) => sum(x.map((value, at) => (value - 0.15 - 0.17 * at) ** 2)));

const network: Problem = {
  space: {
    optimizer: ["sgd", "adam", "rmsprop"],
    sgd: { only_if: { optimizer: "sgd" }, momentum: { type: "float", low: 0, high: 1 } },
    rate: { type: "float", low: 1e-5, high: 1, log: true },
    depth: { type: "int", low: 1, high: 8 },
    width: [16, 32, 64, 128, 256, 512],
    activation: ["relu", "tanh", "gelu"],
  },
  objective({ optimizer, sgd, rate, depth, width, activation }) {
    const momentum = sgd ? Number((sgd as JsonObject).momentum) : 0;
    const [floor, bestRate] = sgd ? [(momentum - 0.85) ** 2, -1 - momentum] : [optimizer === "adam" ? 0.05 : 0.2, -3];
    const capacity = (Math.log2(Number(width) * Number(depth)) - Math.log2(640)) ** 2 / 20;
    const saturation = { relu: 0.05, tanh: 0.04 * Number(depth), gelu: 0 }[String(activation)] ?? 0;
    return floor + 0.2 * (Math.log10(Number(rate)) - bestRate) ** 2 + capacity + saturation;
  },
};

const SCHEMES = {
  activation: ["UInt8Spec", "Int8Spec"],
  activation_params: {
    symmetric: [true, false],
    calibration_method: ["MinMax", "Percentile", "Entropy", "MinMSE"],
    clip: { only_if: { calibration_method: "Percentile" }, percentile: [99.9, 99.99, 99.999] },
  },
  weight_params: { quant_granularity: ["Channel", "Tensor"], reduce_range: [false, true] },
  cle_algo: [null, "cle"],
  cle_params: { only_if: "cle_algo", cle_steps: [-1, 1] },
  algorithms: [null, "gptq", "adaround"],
  bias_correction: [false, true],
};

const EVERY_SCHEME = ((space) => Array.from({ length: Number(space.size) }, (_, at) => space.at(BigInt(at))))(
  parseSpace(SCHEMES),
);

function settingsOf(params: JsonObject): string[] {
  return Object.entries(params).flatMap(([name, value]) =>
    isObject(value) ? settingsOf(value as JsonObject) : [`${name}=${value}`],
  );
}

/**
 * An imagined model's error under 1,728 schemes. Settings scale the errors of weights and activations, which add in
 * squares; some pairs interact, and a few wreck the model. The value is the excess over the best scheme's, as a share.
 */
export function schemes(model: number): Problem {
  const draws = new Map<string, number>();
  const draw = (label: string): number => {
    if (!draws.has(label)) draws.set(label, gaussian(createRandom("model", model, label)));
    return draws.get(label) as number;
  };
  const error = (params: JsonObject): number => {
    const settings = settingsOf(params);
    const pairs = settings.flatMap((first, at) => settings.slice(0, at).map((second) => `${first}&${second}`));
    const part = (members: string[]): number =>
      Math.exp(sum(members.map((setting) => 0.3 * draw(setting) * Math.exp(0.7 * draw(setting.split("=")[0])))));
    const split = settings.findIndex((setting) => setting.startsWith("quant_granularity"));
    const coupling = sum(pairs.map((pair) => (draw(`kind ${pair}`) < -1 ? 0.15 * draw(pair) : 0)));
    const wrecked = pairs.some((pair) => draw(`kind ${pair}`) > 2.1);
    const total = Math.hypot(part(settings.slice(0, split)), part(settings.slice(split))) * Math.exp(coupling);
    return wrecked ? 50 * total : total;
  };
  const least = Math.min(...EVERY_SCHEME.map(error));
  return { space: SCHEMES, objective: (params) => error(params) / least - 1 };
}

export const PROBLEMS: Record<string, Problem> = {
  branin,
  rosenbrock4: box(4, -2, 2, (x) =>
    sum(x.slice(1).map((next, at) => 100 * (next - x[at] ** 2) ** 2 + (1 - x[at]) ** 2)),
  ),
  rastrigin5: box(5, -4, 6.24, (x) => sum(x.map((value) => value ** 2 + 10 - 10 * Math.cos(2 * Math.PI * value)))),
  ackley10: box(10, -10, 25, (x) => {
    const ripple = Math.exp(sum(x.map((value) => Math.cos(2 * Math.PI * value))) / x.length);
    return 20 + Math.E - 20 * Math.exp(-0.2 * Math.sqrt(sum(x.map((value) => value ** 2)) / x.length)) - ripple;
  }),
  noisy5: { ...bowl, observed: (params) => bowl.objective(params) + 0.05 * gaussian(createRandom(hashJson(params))) },
  network,
  table576: interacting([4, 2, 3, 2, 2, 3, 2], "small"),
  table17280: interacting([5, 4, 3, 2, 4, 3, 2, 3, 2], "large"),
};

export const TRADE_OFFS: Record<string, TradeOff> = {
  // Zitzler, Deb and Thiele (2000).
  zdt1: {
    space: repeated(6, { type: "float", low: 0, high: 1 }),
    objectives(params) {
      const [first, ...rest] = numbersOf(params);
      const lift = 1 + (9 * sum(rest)) / rest.length;
      return [first, lift * (1 - Math.sqrt(first / lift))];
    },
    reference: [1, 4],
  },
  // Error against size, with a bit width for each of 12 layers that differ in both.
  bits: {
    space: repeated(12, [2, 4, 8]),
    objectives(params) {
      const bits = numbersOf(params);
      const error = sum(bits.map((width, at) => 2 ** (((at * 5) % 12) / 2 - width)));
      return [Math.log2(error), sum(bits.map((width, at) => width * (at + 1))) / 78];
    },
    reference: [6, 8],
  },
};
