// The JSON messages between the coordinator and its workers. Anyone who can write to Redis can forge them, so each is
// validated when it is read, and none holds a path, a command or code.
import * as z from "zod";
import { METRIC_NAMES } from "../../evaluation/metrics/metrics.js";
import type { Score } from "../../evaluation/score.js";
import { ELEMENT_TYPES, type ElementType } from "../../onnx/tensor.js";
import type { Coverage, LayerPrecision } from "../../quantization/planning/coverage.js";
import type { BuiltModel, StudyInputs, TrialJob, TrialResult } from "../../trial/job.js";
import type { JsonObject } from "../../util/json.js";
import { firstProblem } from "../../util/validation.js";

/** Requires a schema for every field of `Value`, so that a new field is a compile error until it has one. */
type Fields<Value> = Record<keyof Value, z.ZodType>;

const hash = z.string().regex(/^[0-9a-f]{64}$/, "expected a SHA-256");
const count = z.int().min(0);
const metric = z.enum(METRIC_NAMES);
const names = z.array(z.string());

/** A number that may be infinite, as a perfect model's SQNR is. JSON has no infinity, so that is sent as a string. */
const real = z.codec(
  z.union([z.number(), z.enum(["Infinity", "-Infinity", "NaN"])]),
  z.custom<number>((value) => typeof value === "number"),
  { decode: Number, encode: (value) => (Number.isFinite(value) ? value : (String(value) as "NaN")) },
);

const doubles = z.codec(
  z.string().refine((text) => Buffer.byteLength(text, "base64") % 8 === 0, "expected doubles in base64"),
  z.custom<Float64Array>((value) => value instanceof Float64Array),
  {
    decode: (text) => new Float64Array(new Uint8Array(Buffer.from(text, "base64")).buffer),
    encode: (values) => Buffer.from(values.buffer, values.byteOffset, values.byteLength).toString("base64"),
  },
);

const file = z.strictObject({ hash, size: count });
const perChannel = z.union([z.number(), z.array(z.number())]).optional();

const input = z.object({
  name: z.string(),
  type: z.enum(Object.keys(ELEMENT_TYPES) as ElementType[]).optional(),
  shape: z.array(z.union([z.number(), z.string()])).optional(),
});

/** The part of a manifest that every version of quantsearch must be able to read. */
export const versionSchema = z.object({ version: z.string().max(64) });

export const manifestSchema = z.strictObject({
  ...versionSchema.shape,
  name: z.string(),
  /** How long a process may be silent before it is presumed dead. */
  leaseMs: z.int().min(100).max(3_600_000),
  /** The hash of the study's evaluator, which a worker compares with that of its own `--evaluator`. */
  evaluator: hash.optional(),
  studyInputs: z.strictObject({
    model: file,
    inputs: z.array(input),
    calibration: file.optional(),
    evaluation: file.optional(),
    preprocess: z.strictObject({ scale: z.number().optional(), mean: perChannel, std: perChannel }).optional(),
    batchSize: z.int().min(1),
    seed: z.int(),
    runtime: z.string().regex(/^\w{1,32}$/),
  } satisfies Fields<StudyInputs>),
});

export const jobSchema = z.strictObject({
  // The trial itself checks these against the parameters that exist.
  params: z.record(z.string(), z.custom<JsonObject[string]>()).nullable(),
  metrics: z.array(metric).max(METRIC_NAMES.length),
  incumbent: z.strictObject({ terms: doubles, direction: z.enum(["minimize", "maximize"]) }).optional(),
  samples: z.int().min(1).optional(),
  evaluator: z.boolean(),
  timed: z.boolean(),
  timeoutSeconds: z.number().positive().optional(),
} satisfies Fields<TrialJob>);

const machine = z.object({
  host: z.string(),
  cpu: z.object({ model: z.string(), exact_int8: z.boolean().nullable() }),
  runtime: z.string(),
});

const layer = z.object({
  name: z.string(),
  op: z.string(),
  parameters: count,
  weight: z.string().nullable(),
  activation: z.string().nullable(),
  kernel: z.string().optional(),
  weight_sqnr: real.nullable(),
  activation_sqnr: real.nullable(),
} satisfies Fields<LayerPrecision>);

const coverage = z.object({
  layers: z.array(layer),
  float_ops: z.record(z.string(), count),
  float_parameter_share: real,
  float_weights: z.array(z.object({ op: z.string(), share: real, reason: z.string() })).optional(),
  simulated_formats: names,
  overflow_layers: names,
  requires: z.object({ opset: z.int(), ir_version: z.int(), onnxruntime: z.string() }).optional(),
} satisfies Fields<Coverage>);

const result = z.object({
  model: z.object({ hash, sizeBytes: count, coverage: coverage.optional(), warnings: names } satisfies Fields<
    Omit<BuiltModel, "bytes">
  >),
  score: z.object({
    values: z.partialRecord(metric, real),
    terms: z.partialRecord(metric, doubles),
    samples: count,
    pruned: z.boolean(),
  } satisfies Fields<Score>),
  evaluation: z.object({ value: real, metrics: z.record(z.string(), real) }).optional(),
  machine,
  worker: z.string(),
} satisfies Fields<Omit<TrialResult, "timing" | "resolved" | "spared">>);

export const outcomeSchema = z.union([z.object({ result }), z.object({ error: z.string() })]);

/** A worker's heartbeat. Its shape must never change, as workers of other versions send it to refuse a study. */
const status = z.object({
  type: z.literal("status"),
  worker: z.string(),
  slots: count,
  state: z.enum(["serving", "busy", "refusing", "left"]),
  reason: z.string().optional(),
  machine: machine.optional(),
});

export const workerMessageSchema = z.discriminatedUnion("type", [
  status,
  z.object({ type: z.literal("ended"), job: z.string() }),
  z.object({ type: z.literal("step"), job: z.string(), step: z.string(), done: z.number(), total: z.number() }),
]);

export type SharedFile = z.output<typeof file>;
export type Manifest = z.output<typeof manifestSchema>;
export type Outcome = z.output<typeof outcomeSchema>;
export type WorkerStatus = z.output<typeof status>;
export type WorkerMessage = z.output<typeof workerMessageSchema>;

export function write<Schema extends z.ZodType>(schema: Schema, value: z.output<Schema>): string {
  return JSON.stringify(z.encode(schema, value));
}

/** Parses and validates a message. `what` names the message in an error. */
export function read<Schema extends z.ZodType>(schema: Schema, text: unknown, what: string): z.output<Schema> {
  let json: unknown;
  try {
    json = JSON.parse(typeof text === "string" ? text : "");
  } catch {
    throw new Error(`${what} is not valid: it is not JSON text`);
  }
  const parsed = schema.safeParse(json);
  if (parsed.success) return parsed.data;
  const { path, message } = firstProblem(parsed.error);
  throw new Error(`${what} is not valid: ${[path.join("."), message].filter(Boolean).join(": ")}`);
}
