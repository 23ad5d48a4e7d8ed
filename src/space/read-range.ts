import { didYouMean } from "../common/errors.js";
import { type Path, SpaceError } from "./definition.js";
import { Continuum, type Domain, type Range, Steps } from "./domain.js";

const KEYS = ["type", "low", "high", "step", "log", "only_if"];

/** Whether an object is meant as a range, even a faulty one. A group may have a parameter called `type`. */
export function looksLikeRange({ type, low, high, choices }: Record<string, unknown>): boolean {
  if (type === "int" || type === "float" || type === "categorical") return true;
  if (typeof type === "string" && choices !== undefined) return true;
  return [low, high].every((bound) => typeof bound === "number" || typeof bound === "string");
}

export function readRange(raw: Record<string, unknown>, path: Path): Domain {
  const type = readType(raw, path);
  for (const key of Object.keys(raw).filter((name) => !KEYS.includes(name))) {
    throw new SpaceError([...path, key], `a range takes type, low, high, step and log.${didYouMean(key, KEYS)}`);
  }
  const number = (key: string): number => readNumber(raw[key], type, [...path, key]);
  const range: Range = { type, low: number("low"), high: number("high") };
  if (raw.step != null) range.step = number("step");
  if (raw.log != null && typeof raw.log !== "boolean") throw new SpaceError([...path, "log"], "must be true or false.");
  if (raw.log) range.log = true;
  checkBounds(range, path);
  return type === "int" || range.step || range.low === range.high ? new Steps(range) : new Continuum(range);
}

function readType({ type, choices }: Record<string, unknown>, path: Path): Range["type"] {
  if (type === "int" || type === "float") return type;
  if (type === "categorical" || choices !== undefined) {
    const list = Array.isArray(choices) && choices.every((choice) => Object(choice) !== choice) ? choices : ["a", "b"];
    const shown = list.map((choice) => (typeof choice === "string" ? JSON.stringify(choice) : String(choice)));
    throw new SpaceError(path, `a categorical parameter is a plain list. Write ${path.at(-1)}: [${shown.join(", ")}].`);
  }
  throw new SpaceError(type === undefined ? path : [...path, "type"], 'a range needs type: "int" or type: "float".');
}

function readNumber(value: unknown, type: Range["type"], path: Path): number {
  if (value === undefined) throw new SpaceError(path, "is missing. A range needs low and high.");
  if (typeof value !== "number" || !Number.isFinite(value)) {
    throw new SpaceError(path, `must be a finite number${typeof value === "string" ? ", without quotes" : ""}.`);
  }
  if (type === "int" && !Number.isSafeInteger(value)) {
    throw new SpaceError(path, `${value} is not a whole number below 2^53. Change it, or use type: "float".`);
  }
  return value;
}

function checkBounds({ type, low, high, step, log }: Range, path: Path): void {
  if (low > high) throw new SpaceError(path, `low (${low}) is above high (${high}). Swap them.`);
  if (log && low <= 0) throw new SpaceError(path, `a log range needs low above 0, not ${low}.`);
  if (high - low >= (type === "int" ? Number.MAX_SAFE_INTEGER : Infinity)) {
    throw new SpaceError(path, "the range is too wide to compute with. Narrow it.");
  }
  if (step === undefined) return;
  if (step <= 0) throw new SpaceError([...path, "step"], `must be above 0, not ${step}.`);
  if (type === "float" && step < 1e-14 * Math.max(Math.abs(low), Math.abs(high))) {
    throw new SpaceError([...path, "step"], `${step} is too fine to tell values apart. Raise it, or leave it out.`);
  }
}
