// Zod schemas for settings that people type: they accept any letter case and suggest fixes for misspellings.

import * as z from "zod";
import { didYouMean } from "./errors.js";

/** Returns the name in `names` that matches `value` in any letter case or width, and with stray spaces or a full stop, or else `value` itself. */
export function properCase<Value>(value: Value, names: readonly string[]): Value | string {
  if (typeof value !== "string") return value;
  const plain = value.normalize("NFKC").trim().replace(/\.$/, "").toLowerCase();
  return names.find((name) => name.toLowerCase() === plain) ?? value;
}

export function anyCaseEnum<const Name extends string>(names: readonly Name[]): z.ZodType<Name, Name> {
  const error = ({ input }: { input?: unknown }): string =>
    `${JSON.stringify(input)} is not one of ${names.join(", ")}.${didYouMean(String(input), names)}`;
  return z.preprocess((value: Name) => properCase(value, names), z.enum(names, { error }));
}

/** An object that refuses unknown keys, suggesting the nearest known one. */
export function knownKeys<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  const keys = Object.keys(shape);
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === "unrecognized_keys"
        ? `unknown key.${didYouMean(issue.keys[0], keys) || ` The keys here are ${keys.join(", ")}.`}`
        : undefined,
  });
}

export interface Problem {
  path: (string | number)[];
  message: string;
}

/** Picks the issue to report. An unknown key comes first, since it is often why another key seems to be missing. */
export function firstProblem({ issues }: z.ZodError): Problem {
  const issue = issues.find(({ code }) => code === "unrecognized_keys") ?? issues[0];
  const path = issue.path.map((key) => (typeof key === "number" ? key : String(key)));
  if (issue.code === "unrecognized_keys") path.push(issue.keys[0]);
  return { path, message: issue.message.replace(/^Invalid input: /, "") };
}
