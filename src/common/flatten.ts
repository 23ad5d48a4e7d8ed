import { isObject, type Json, type JsonObject } from "./json.js";

/** Nested parameters as dotted names and their values. */
export function flatten(params: JsonObject, prefix = ""): [string, Json][] {
  return Object.entries(params).flatMap(([key, value]): [string, Json][] =>
    isObject(value) ? flatten(value, `${prefix}${key}.`) : [[prefix + key, value]],
  );
}
