import { InputError } from "../../common/errors.js";
import type { JsonObject } from "../../common/json.js";
import { firstProblem, type Problem } from "../../common/schema.js";
import { FORMATS } from "../../quantize/formats/formats.js";
import { paramsSchema } from "../../quantize/scheme/params.js";
import { layerScheme } from "../../quantize/scheme/scheme.js";
import type { Space } from "../../space/space.js";
import { createSuggester, type Observation } from "../../study/suggest.js";
import type { Source } from "./source.js";
import { repetitions } from "./usage.js";

/*
 * Faults of a space that show only in whole configurations, where each value is valid alone.
 */

const MOST_DRAWS = 128;

/** All of a small space; of a larger one, always the same sample. */
function draw(space: Space): JsonObject[] {
  const suggester = createSuggester({ space, sampler: "Random", seed: 0, directions: ["minimize"] });
  const drawn: Observation[] = [];
  while (drawn.length < MOST_DRAWS) {
    const params = suggester.next(drawn);
    if (!params) break;
    drawn.push({ params, state: "running", values: null });
  }
  return drawn.map(({ params }) => params);
}

/** Why a trial with these parameters would fail on any model. */
function faultOf(configuration: JsonObject): Problem | undefined {
  const { data: params, error } = paramsSchema.safeParse(configuration);
  if (!params) {
    const { path, message } = firstProblem(error);
    const fix = message.startsWith("expected int") ? "it takes whole numbers. Give its range type: int." : undefined;
    return { path, message: fix ?? `${message}.` };
  }
  try {
    const { weight } = layerScheme(params);
    const mayBeInteger =
      (weight && FORMATS[weight.dataType].integer) || params.specific_layer_config || params.layer_type_config;
    if (!params.algorithms || mayBeInteger) return undefined;
    const message = `${params.algorithms} tunes integer weights, and these are ${weight?.dataType ?? "left float"}.`;
    return { path: ["algorithms"], message };
  } catch (refusal) {
    if (refusal instanceof InputError) return { path: [], message: refusal.message };
    throw refusal;
  }
}

/** Returns warnings. Throws `InputError` if every trial would fail. */
export function spotCheck(space: Space, { place }: Source): string[] {
  const configurations = draw(space);
  const warnings = repetitions(space, configurations).map(({ path, message }) => `${place(path)}: ${message}`);
  const faults = configurations.flatMap((configuration) => faultOf(configuration) ?? []);
  if (faults.length === 0) return warnings;
  const first = `${place(faults[0].path)}: ${faults[0].message}`;
  if (faults.length === configurations.length) throw new InputError(first);
  const share = Math.round((100 * faults.length) / configurations.length);
  return [...warnings, `${first} About ${share}% of the space will fail; only_if or a joint parameter avoids that.`];
}
