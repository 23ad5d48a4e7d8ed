import { isObject } from "../../common/json.js";
import { properCase } from "../../common/schema.js";
import { NAMED_VALUES } from "../../quantize/scheme/params.js";

const NAMES = new Map<string, readonly string[]>(Object.entries(NAMED_VALUES));

/** `key` may be dotted, as in `only_if`, or name several parameters at once. */
function respellValue(key: string, value: unknown): unknown {
  if (isObject(value) && value.type === "categorical" && "choices" in value) {
    return { ...(respell(value) as object), choices: respellValue(key, value.choices) };
  }
  if (isObject(value)) return respell(value);
  const members = key.split(",");
  if (!Array.isArray(value)) return properCase(value, NAMES.get(key.trim().split(".").at(-1) as string) ?? []);
  return value.map((item) =>
    members.length > 1 && Array.isArray(item)
      ? item.map((member, at) => respellValue(members[at] ?? "", member))
      : respellValue(key, item),
  );
}

/** A search space or a trial's parameters with names such as `minmax` in their proper case, so that they compare. */
export function respell(tree: unknown): unknown {
  if (!isObject(tree)) return tree;
  return Object.fromEntries(Object.entries(tree).map(([key, value]) => [key, respellValue(key, value)]));
}
