// Finds mistakes in a search space whose values are each valid: parameters with no effect, and failing combinations.

import type { Leaf, Space } from "../optimizer/space/space.js";
import { createSuggester, type Observation } from "../optimizer/study/suggester.js";
import type { Calibrator } from "../quantization/calibration/calibrator.js";
import { CALIBRATORS, type CalibrationMethod } from "../quantization/calibration/calibrators.js";
import { FINETUNE_METHODS, paramsSchema, type Spec } from "../quantization/config/params.js";
import { dataTypeOf, defaultMethodOf, defaultSpec, layerScheme, parseParams } from "../quantization/config/scheme.js";
import { type DataType, FORMATS } from "../quantization/formats/formats.js";
import { InputError } from "../util/errors.js";
import { isObject, type Json, type JsonObject } from "../util/json.js";
import { firstProblem, type Problem } from "../util/validation.js";
import type { ConfigSource } from "./config-source.js";
import type { Choices } from "./kernel-checks.js";
import { kernelFault, kernelsOf, whyNoKernelUses } from "./kernel-checks.js";

const OVERRIDING_KEYS = ["specific_layer_config", "layer_type_config"];

function methodsUsing(option: string): CalibrationMethod[] {
  const calibrators = Object.entries(CALIBRATORS) as [CalibrationMethod, Calibrator][];
  return calibrators.filter(([, { options }]) => options.some((name) => name === option)).map(([method]) => method);
}

function whyUnusedOnSide(side: "activation" | "weight", name: string, choices: Choices): string | undefined {
  const group = `${side}_params`;
  const specs = (choices(side) ?? kernelsOf(choices).map((kernel) => defaultSpec(side, kernel))).filter(
    (spec) => spec !== null,
  ) as Spec[];
  if (specs.length === 0) return `${side} is always null`;
  const types = (choices(group, "data_type") ?? specs.map(dataTypeOf)) as DataType[];
  if (name !== "data_type" && !types.some((type) => FORMATS[type].calibrated)) return `${types[0]} has no scale to set`;
  const grouped = choices(group, "quant_granularity")?.includes("Group") ?? kernelsOf(choices).includes("blockwise");
  if (name === "group_size" && !grouped) {
    return "quant_granularity is never Group";
  }
  const methodsWithOption = methodsUsing(name);
  const methods = choices(group, "calibration_method") ?? specs.map(defaultMethodOf);
  const used = methodsWithOption.length === 0 || methodsWithOption.some((method) => methods.includes(method));
  return used ? undefined : `calibration_method is never ${methodsWithOption.join(" or ")}`;
}

/** Says why a parameter has no effect in any configuration. Returns undefined if it can have one. */
function whyUnused([group, name]: readonly string[], choices: Choices): string | undefined {
  if (group === "cle_params") return choices("cle_algo")?.includes("cle") ? undefined : "cle_algo is never cle";
  const method = FINETUNE_METHODS.find((each) => group === `${each}_params`);
  if (method) return choices("algorithms")?.includes(method) ? undefined : `algorithms is never ${method}`;
  const side = (["activation", "weight"] as const).find((each) => group === `${each}_params`);
  // Per-layer rules inherit activation_params and weight_params, so they may use what the global scheme ignores.
  const inherited = OVERRIDING_KEYS.some((key) => choices(key)?.some(Boolean));
  if (inherited) return undefined;
  const unused = side && name ? whyUnusedOnSide(side, name, choices) : undefined;
  return unused ?? whyNoKernelUses([group, name], choices);
}

const choicesOfSpace =
  ({ leaves }: Space): Choices =>
  (...path) =>
    leaves.find((leaf) => String(leaf.path) === String(path))?.values;

/** Lists the parameters that have no effect in one configuration, each with the reason. */
function unusedIn(params: JsonObject): { path: string[]; message: string }[] {
  const choices: Choices = (...path) => {
    const value = path.reduce<Json | undefined>((at, key) => (isObject(at) ? at[key] : undefined), params);
    return value === undefined ? undefined : [value];
  };
  return Object.entries(params).flatMap(([group, values]) =>
    (isObject(values) ? Object.keys(values).map((name) => [group, name]) : [[group]]).flatMap((path) => {
      const message = whyUnused(path, choices)?.replace("never", "not").replace("always ", "");
      return message ? [{ path, message }] : [];
    }),
  );
}

export function unusedParameters(params: JsonObject): string[] {
  return unusedIn(params).map(({ path, message }) => `${path.join(".")} has no effect, as ${message}.`);
}

/** Finds parameters that vary to no effect in some of `configurations`, which makes trials repeat a model. */
function repetitions(space: Space, configurations: readonly JsonObject[]): Problem[] {
  const choices = choicesOfSpace(space);
  // An unused parameter repeats a model only if it takes several values. A joint parameter may fix it to one.
  const seen = new Map<string, Set<string>>();
  const unused = configurations.flatMap((params) =>
    unusedIn(params).filter(({ path: [group, name] }) => {
      const key = String([group, name]);
      const values = seen.get(key) ?? new Set();
      seen.set(key, values.add(JSON.stringify(name ? (params[group] as JsonObject)[name] : params[group])));
      return values.size > 1 && !whyUnused([group, name], choices);
    }),
  );
  return [...new Map(unused.map((each) => [each.path[0], each])).values()].map(({ path, message }) => ({
    path,
    message: `it varies also where ${message}, so trials will repeat a model. Add an only_if.`,
  }));
}

function namesOtherDevice({ path, values = [] }: Leaf): boolean {
  return /^(optim|infer)_device$/.test(path.at(-1) as string) && values.some((device) => !/^cpu/i.test(String(device)));
}

/** Warns of entries that are valid, but will not do what the user meant. */
export function spaceWarnings(space: Space): Problem[] {
  const [{ leaves }, choices] = [space, choicesOfSpace(space)];
  const warnings = leaves.flatMap(({ path }): Problem[] => {
    const reason = whyUnused(path, choices);
    return reason ? [{ path, message: `it has no effect, as ${reason}.` }] : [];
  });
  const layers = choices("exclude")?.filter((value) => typeof value === "string") ?? [];
  if (layers.length > 1) {
    const message = `each trial leaves just one of these float. To leave them all, write [${JSON.stringify(layers)}].`;
    warnings.push({ path: ["exclude"], message });
  }
  const device = leaves.find(namesOtherDevice);
  if (device) warnings.push({ path: device.path, message: "that device is not available; finetuning uses the CPU." });
  return warnings;
}

const MAX_SAMPLED = 128;

/** Lists every configuration of a small space, or a fixed random sample of a larger one. */
function sampleConfigurations(space: Space): JsonObject[] {
  const suggester = createSuggester({ space, sampler: "Random", seed: 0, directions: ["minimize"] });
  const drawn: Observation[] = [];
  while (drawn.length < MAX_SAMPLED) {
    const params = suggester.next(drawn);
    if (!params) break;
    drawn.push({ params, state: "running", values: null });
  }
  return drawn.map(({ params }) => params);
}

/** Says why a trial with these parameters would fail on any model, if it would. */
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
  } catch (thrown) {
    if (thrown instanceof InputError) return { path: [], message: thrown.message };
    throw thrown;
  }
}

/**
 * Warns of faults that show only in whole configurations. Throws `InputError` if all that were sampled fail, or if any
 * gives a kernel weights that it cannot read.
 */
export function checkSampledConfigurations(space: Space, { place }: Pick<ConfigSource, "place">): string[] {
  const configurations = sampleConfigurations(space);
  const warnings = repetitions(space, configurations).map(({ path, message }) => `${place(path)}: ${message}`);
  const found = configurations.map(faultOf);
  const impossible = configurations.flatMap((params, at) =>
    found[at] ? [] : (kernelFault(parseParams(params)) ?? []),
  );
  if (impossible.length > 0) {
    const fix = impossible.length < configurations.length ? " only_if or a joint parameter keeps them apart." : "";
    throw new InputError(`${place(impossible[0].path)}: ${impossible[0].message}${fix}`);
  }
  const faults = found.flatMap((fault) => fault ?? []);
  if (faults.length === 0) return warnings;
  const first = `${place(faults[0].path)}: ${faults[0].message}`;
  if (faults.length === configurations.length) throw new InputError(first);
  const share = Math.round((100 * faults.length) / configurations.length);
  return [...warnings, `${first} About ${share}% of the space will fail; only_if or a joint parameter avoids that.`];
}
