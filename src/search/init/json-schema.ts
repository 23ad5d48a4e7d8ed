import * as z from "zod";
import { paramsSchema } from "../../quantize/scheme/params.js";
import { studySchema } from "../config/keys.js";
import { presetNames } from "../config/space.js";
import { PARAMETER_HELP } from "./parameter-help.js";

/** The keywords that are read here; the others are carried along. */
interface Schema {
  type?: string | string[];
  description?: string;
  properties?: Record<string, Schema>;
  additionalProperties?: Schema | boolean;
  anyOf?: Schema[];
  [keyword: string]: unknown;
}

const NULL: Schema = { type: "null" };
const reference = (name: string): Schema => ({ $ref: `#/definitions/${name}` });

const DEFINITIONS: Record<string, Schema> = {
  only_if: {
    description: "When this applies: a parameter's name (if it isn't null), or {name: value or list, …}.",
    type: ["string", "object"],
  },
  joint: { description: "Picks several parameters together: a list of rows.", type: "array", items: { type: "array" } },
  categorical: {
    type: "object",
    properties: {
      type: { const: "categorical" },
      choices: { type: "array", minItems: 1 },
      only_if: reference("only_if"),
    },
    required: ["type", "choices"],
    additionalProperties: false,
  },
  range: {
    type: "object",
    properties: {
      type: { enum: ["int", "float"] },
      low: { type: "number" },
      high: { type: "number" },
      step: { type: ["number", "null"] },
      log: { description: "Sample evenly over the orders of magnitude.", type: ["boolean", "null"] },
      only_if: reference("only_if"),
    },
    required: ["type", "low", "high"],
    additionalProperties: false,
  },
};

/** Editors offer the proper spelling, and accept any letter case, as the reader does. */
function allowAnyCase(schema: Schema): void {
  const names = schema.enum;
  if (!Array.isArray(names)) return;
  const either = (letter: string): string => `[${letter.toUpperCase()}${letter.toLowerCase()}]`;
  const pattern = `^(${names.map((name) => String(name).replace(/[a-z]/gi, either)).join("|")})$`;
  delete schema.enum;
  schema.anyOf = [{ enum: names }, { pattern }];
}

function convert(schema: z.ZodType): Schema {
  const { $schema: _draft, ...converted } = z.toJSONSchema(schema, {
    target: "draft-7",
    io: "input",
    unrepresentable: "any",
    override: ({ jsonSchema }) => allowAnyCase(jsonSchema as Schema),
  });
  return converted as Schema;
}

function mapProperties(schema: Schema, change: (property: Schema, name: string) => Schema): Record<string, Schema> {
  return Object.fromEntries(Object.entries(schema.properties ?? {}).map(([name, item]) => [name, change(item, name)]));
}

const branchesOf = (schema: Schema): Schema[] => schema.anyOf?.flatMap(branchesOf).concat(schema) ?? [schema];
const allows = (schema: Schema, ...types: string[]): boolean =>
  branchesOf(schema).some(({ type }) => [type].flat().some((each) => types.includes(each as string)));

/** Builds the two forms of each parameter: a value, as in a trial, and what a search space may put in its place. */
class Parameters {
  readonly definitions: Record<string, Schema> = {};
  private readonly names = new Map<string, string>();

  value(schema: Schema, name: string): Schema {
    const properties = schema.properties && { properties: mapProperties(schema, (item, key) => this.value(item, key)) };
    const anyOf = schema.anyOf?.map((branch) =>
      typeof branch.additionalProperties === "object"
        ? { ...branch, additionalProperties: this.value(branch.additionalProperties, "layer") }
        : branch,
    );
    return this.define(name, { description: PARAMETER_HELP[name], ...schema, ...properties, ...(anyOf && { anyOf }) });
  }

  choices(schema: Schema, name: string, nested = false): Schema {
    const value = this.value(schema, name);
    const record = branchesOf(schema).find(({ additionalProperties: each }) => typeof each === "object");
    const forms: Schema[] = [{ type: "array", minItems: 1, items: value }];
    if (schema.properties) forms.push(this.group(schema));
    else if (record) {
      const layer = this.choices(record.additionalProperties as Schema, "layer");
      forms.push(NULL, { type: "object", properties: { only_if: reference("only_if") }, additionalProperties: layer });
    } else if (schema.type !== "array") forms.push(value);
    if (allows(schema, "number", "integer")) forms.push(reference("range"));
    if (nested) forms.push(reference("categorical"));
    return this.define(`${name}_choices`, { description: schema.description ?? PARAMETER_HELP[name], anyOf: forms });
  }

  group(schema: Schema, nested = true): Schema {
    const properties = mapProperties(schema, (item, name) => this.choices(item, name, nested));
    if (properties.num_iterations) properties.NumIterLR = reference("joint");
    if (nested) properties.only_if = reference("only_if");
    return { type: "object", properties, patternProperties: { ",": reference("joint") }, additionalProperties: false };
  }

  /** Equal schemas are written once. */
  private define(wanted: string, schema: Schema): Schema {
    const text = JSON.stringify(schema);
    let name = this.names.get(text);
    if (!name) {
      name = wanted;
      for (let suffix = 2; name in this.definitions; suffix++) name = `${wanted}_${suffix}`;
      this.names.set(text, name);
      this.definitions[name] = schema;
    }
    return reference(name);
  }
}

/** The content of study.schema.json. */
export function studyJsonSchema(): object {
  const [study, params, parameters] = [convert(studySchema), convert(paramsSchema), new Parameters()];
  const forms: Record<string, Schema[]> = {
    search_space: [{ enum: presetNames().sort() }, { type: "string" }, parameters.group(params, false)],
    first_trials: [{ type: "array", items: parameters.value(params, "params") }],
  };
  return {
    $schema: "http://json-schema.org/draft-07/schema#",
    title: "quantsearch study",
    ...study,
    // Null is the same as leaving a key out.
    properties: mapProperties(study, ({ description, ...value }, key) => ({
      description,
      anyOf: [...(forms[key] ?? [value]), NULL],
    })),
    definitions: { ...DEFINITIONS, ...parameters.definitions },
  };
}
