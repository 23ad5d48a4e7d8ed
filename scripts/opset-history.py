"""Prints src/onnx/opsets/history.ts from the schemas of the `onnx` package. Format the result with Biome."""

import collections
import json
import re

import onnx

OPSETS = range(8, 22)


def types_of(schema, parameter):
    allowed = {each.type_param_str: each.allowed_type_strs for each in schema.type_constraints}
    names = (re.fullmatch(r"tensor\((\w+)\)", each) for each in allowed.get(parameter.type_str, [parameter.type_str]))
    return {{"float": "float32", "double": "float64"}.get(name[1], name[1]) for name in names if name}


def new_types(old, new):
    """Yields the places whose types grew, as i0 for the first input and o0 for the first output, with those types."""
    for side, before, after in ("i", old.inputs, new.inputs), ("o", old.outputs, new.outputs):
        for index, (a, b) in enumerate(zip(before, after)):
            added = {name for name in types_of(new, b) - types_of(old, a) if "complex" not in name}
            if added and (a.name == b.name or len(before) == len(after)):
                variadic = b.option == onnx.defs.OpSchema.FormalParameterOption.Variadic
                yield f"{side}{'*' if variadic else index}", " ".join(sorted(added))


def default_of(attribute):
    value = onnx.helper.get_attribute_value(attribute.default_value) if attribute.default_value.type else None
    return value.decode() if isinstance(value, bytes) else value


versions = collections.defaultdict(list)
for schema in sorted(onnx.defs.get_all_schemas_with_history(), key=lambda each: (each.name, each.since_version)):
    if schema.domain == "":
        versions[schema.name].append(schema)

history = {opset: {"operators": [], "attributes": {}, "types": collections.defaultdict(list)} for opset in OPSETS}
for op, schemas in versions.items():
    for old, new in zip([None, *schemas], schemas):
        additions = history.get(new.since_version)
        if not additions:
            continue
        if not old:
            additions["operators"].append(op)
            continue
        for name in sorted(new.attributes.keys() - old.attributes.keys()):
            additions["attributes"].setdefault(op, {})[name] = default_of(new.attributes[name])
        for place, types in new_types(old, new):
            additions["types"][types].append(f"{op}.{place}")

print("""// What each opset added to the one before it. scripts/opset-history.py writes this file from ONNX's own schemas.

export interface Additions {
  /** Like every list here, it is separated by spaces. */
  operators: string;
  /** Each operator's new attributes, with their defaults. */
  attributes: Record<string, Record<string, number | string | null>>;
  /** Element types, and the places that take them from now on: `Add.i0` is Add's first input, and `If.o*` any output of If. */
  types: [types: string, places: string][];
}
""")
for additions in history.values():
    additions["types"] = [[types, " ".join(places)] for types, places in additions["types"].items()]
    additions["operators"] = " ".join(additions["operators"])
print(f"export const HISTORY: Record<number, Additions> = {json.dumps(history)};")
