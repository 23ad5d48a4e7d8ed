// The library's ask-and-tell interface to the optimizer, modelled on Optuna's.

import { didYouMean, InputError, messageOf } from "../../util/errors.js";
import { canonicalJson, isObject, type JsonObject } from "../../util/json.js";
import { type Direction, paretoFront } from "../samplers/pareto.js";
import { SAMPLER_NAMES, type SamplerName } from "../samplers/sampler-names.js";
import { parseSpace, type Space } from "../space/space.js";
import { openStorage } from "../storage/sqlite.js";
import { InMemoryStorage, type Storage, type TrialRecord, type TrialState } from "../storage/storage.js";
import { type CustomSampler, createSuggester, type Suggester, type SuggesterOptions } from "./suggester.js";

/** The options of {@link createStudy}. */
export interface StudyOptions {
  /** The parameters to search, in the study file's syntax but with any names. */
  search_space: object;
  /** A sampler's name, or a sampler of your own. Default: "TPE". */
  search_algo?: SamplerName | Lowercase<SamplerName> | CustomSampler;
  /** The seed of the sampler's random numbers. Default: 0. */
  seed?: number;
  /** Whether to minimize or maximize, or a list with a direction for each objective. Default: "minimize". */
  direction?: Direction | readonly Direction[];
  /** A SQLite file that keeps the study, and resumes it if it exists. Default: in memory. */
  storage?: string;
}

/** A configuration to evaluate, as {@link Study.ask} returns it. */
export interface Trial {
  /** The trial's number, counted from 0. */
  readonly number: number;
  /** A value for each active parameter, nested as in the search space. */
  readonly params: JsonObject;
}

/** A trial with its state, and with its values (one per objective) or its error once it has ended. */
interface TrialResult extends Trial {
  readonly state: TrialState;
  /** The first of `values`. */
  readonly value: number | null;
  readonly values: number[] | null;
  readonly error: string | null;
}

/** A value (one per objective), the error that the trial failed with, or an estimate for a trial stopped early. */
type Outcome = number | readonly number[] | Error | { pruned: number | readonly number[] };

/** An optimization that the caller drives: `ask` for a trial, evaluate it, and `tell` the outcome. */
export interface Study {
  /** Starts the next trial, or returns undefined once a finite space is exhausted. Several may run at once. */
  ask(): Trial | undefined;
  /** Ends a trial that `ask` returned. NaN and infinities count as failures. */
  tell(trial: Trial, outcome: Outcome): void;
  /** The best complete trial, or the earliest of equals. With several objectives, the first one decides. */
  readonly best: TrialResult | undefined;
  /** All trials in the order of their numbers, including running ones. */
  readonly trials: TrialResult[];
  /** The complete trials that no other dominates. */
  readonly paretoFront: TrialResult[];
  /** Releases the storage. Results stay readable. */
  close(): void;
}

/**
 * Creates an optimizer for any function of the search space's parameters, or resumes the one in `storage`.
 *
 * @throws {@link InputError} if an option, the search space or the storage file is invalid.
 * @example
 * const study = createStudy({ search_space: { x: { type: "int", low: -5, high: 5 } } });
 * for (let trial = study.ask(); trial; trial = study.ask()) study.tell(trial, (Number(trial.params.x) - 2) ** 2);
 * console.log(study.best?.params); // { x: 2 }
 */
export function createStudy(options: StudyOptions): Study {
  const { storage, ...search } = readOptions(options);
  const suggester = createSuggester(search);
  const store = storage === undefined ? new InMemoryStorage() : openStudyFile(storage, search.directions);
  for (const warning of search.space.warnings) process.emitWarning(warning, "QuantsearchWarning");
  return new AskTellStudy(search.space, search.directions, suggester, store);
}

const DIRECTIONS_NOTE = "createStudy.directions";

function openStudyFile(path: string, directions: readonly Direction[]): Storage {
  const store = openStorage(path);
  try {
    const stored = store.note(DIRECTIONS_NOTE);
    if (store.trials().length === 0) store.putNote(DIRECTIONS_NOTE, directions);
    else if (stored === undefined) throw new InputError(`${path} holds a model search. Choose another storage path.`);
    else if (String(stored) !== String(directions)) {
      throw new InputError(`${path} has direction ${stored}, not ${directions}. Use that, or another storage path.`);
    }
    return store;
  } catch (error) {
    store.close();
    throw error;
  }
}

class AskTellStudy implements Study {
  /** Trials that an earlier process left running. */
  private readonly interrupted: TrialRecord[];
  /** The trials that `ask` returned, so that `tell` recognizes one even if the caller has changed its params. */
  private readonly asked = new WeakSet<Trial>();
  private closed = false;

  constructor(
    private readonly space: Space,
    private readonly directions: readonly Direction[],
    private readonly suggester: Suggester,
    private readonly store: Storage,
  ) {
    this.interrupted = store.trials().filter(({ state }) => state === "running");
  }

  ask(): Trial | undefined {
    this.checkOpen();
    const record = this.resumeInterrupted() ?? this.newRecord();
    if (!record) return undefined;
    this.store.putTrial({ ...record, attempts: record.attempts + 1, startedAt: Date.now() });
    const trial = { number: record.number, params: structuredClone(record.params) };
    this.asked.add(trial);
    return trial;
  }

  tell(trial: Trial, outcome: Outcome): void {
    this.checkOpen();
    const record = Number.isInteger(trial?.number) ? this.store.trials()[trial.number] : undefined;
    if (!record || !(this.asked.has(trial) || canonicalJson(trial.params) === canonicalJson(record.params))) {
      throw new InputError("tell() was given a trial that is not from this study. Pass it what ask() returned.");
    }
    if (record.state !== "running") throw new InputError(`Trial ${record.number} has already been told its result.`);
    this.store.putTrial({ ...record, ...this.parseOutcome(outcome), finishedAt: Date.now() });
  }

  get best(): TrialResult | undefined {
    const sign = this.directions[0] === "maximize" ? -1 : 1;
    const [best] = this.front().sort((a, b) => sign * (valuesOf(a)[0] - valuesOf(b)[0]));
    return best && resultOf(best);
  }

  get trials(): TrialResult[] {
    return this.store.trials().map(resultOf);
  }

  get paretoFront(): TrialResult[] {
    return this.front().map(resultOf);
  }

  close(): void {
    this.closed = true;
    this.store.close();
  }

  private front(): TrialRecord[] {
    const complete = this.store.trials().filter(({ state }) => state === "complete");
    return paretoFront(complete, valuesOf, this.directions);
  }

  private resumeInterrupted(): TrialRecord | undefined {
    for (let trial = this.interrupted.shift(); trial; trial = this.interrupted.shift()) {
      if (this.store.trials()[trial.number].state !== "running") continue;
      if (this.space.contains(trial.params)) return trial;
      const error = "Left running, and the search space no longer holds its params.";
      this.store.putTrial({ ...trial, state: "failed", error, finishedAt: Date.now() });
    }
    return undefined;
  }

  private newRecord(): TrialRecord | undefined {
    const history = this.store.trials();
    const params = this.suggester.next(history);
    const unfinished = { values: null, error: null, attempts: 0, startedAt: 0, finishedAt: null, details: {} };
    return params && { number: history.length, stage: "search", state: "running", params, ...unfinished };
  }

  private parseOutcome(outcome: Outcome): Pick<TrialRecord, "state" | "values" | "error"> {
    if (outcome instanceof Error) return { state: "failed", values: null, error: messageOf(outcome) };
    const pruned = isObject(outcome) && "pruned" in outcome;
    const values: unknown[] = [pruned ? outcome.pruned : outcome].flat();
    if (values.length !== this.directions.length || !values.every((value) => typeof value === "number")) {
      const wanted = this.directions.length === 1 ? "a number" : `a list of ${this.directions.length} numbers`;
      throw new InputError(`tell() takes ${wanted}, an Error for a failure, or {pruned: ${wanted}}.`);
    }
    if (!values.every(Number.isFinite)) return { state: "failed", values: null, error: `The result was ${values}.` };
    return { state: pruned ? "pruned" : "complete", values, error: null };
  }

  private checkOpen(): void {
    if (this.closed) throw new InputError("This study is closed. Create it again to go on.");
  }
}

function valuesOf({ values }: TrialRecord): number[] {
  return values ?? [];
}

function resultOf({ number, params, state, values, error }: TrialRecord): TrialResult {
  return structuredClone({ number, params, state, value: values?.[0] ?? null, values, error });
}

const KEYS = ["search_space", "search_algo", "seed", "direction", "storage"];
const DIRECTIONS = ["minimize", "maximize"] as const;

function readOptions(options: StudyOptions): SuggesterOptions & { storage?: string } {
  if (!isObject(options)) throw new InputError("createStudy takes an object, such as {search_space: {x: [1, 2]}}.");
  for (const key of Object.keys(options).filter((name) => !KEYS.includes(name))) {
    const hint = didYouMean(key, KEYS) || ` It takes ${KEYS.join(", ")}.`;
    throw new InputError(`createStudy has no option "${key}".${hint}`);
  }
  const { search_space, search_algo = "TPE", seed = 0, direction = "minimize", storage } = options;
  if (!Number.isSafeInteger(seed)) throw new InputError("seed must be a whole number.");
  if (storage !== undefined && (typeof storage !== "string" || storage === "")) {
    throw new InputError("storage must be the path of a SQLite file. Leave it out for a study in memory.");
  }
  const directions = [direction].flat().map((name) => oneOf(name, DIRECTIONS, "direction"));
  if (directions.length === 0) throw new InputError("direction is an empty list. Give one for each objective.");
  const sampler = typeof search_algo === "string" ? oneOf(search_algo, SAMPLER_NAMES, "search_algo") : search_algo;
  return { space: parseSpace(search_space, { where: "search_space" }), sampler, seed, directions, storage };
}

function oneOf<Name extends string>(given: unknown, names: readonly Name[], option: string): Name {
  const text = String(given);
  const found = names.find((name) => name.toLowerCase() === text.toLowerCase());
  if (found) return found;
  throw new InputError(`${option} must be one of ${names.join(", ")}, not "${text}".${didYouMean(text, names)}`);
}
