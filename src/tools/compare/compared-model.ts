// Pairs the inputs and outputs of two models, and opens sessions that take the same feeds.

import { showShape } from "../../data/core/array.js";
import type { Dataset } from "../../data/core/dataset.js";
import type { Model, ValueInfo } from "../../onnx/graph.js";
import { createSession, type Session, type Tensors } from "../../runtime/session.js";
import { InputError, messageOf } from "../../util/errors.js";

/** One of the two models. */
export interface ComparedModel {
  path: string;
  model: Model;
  /** The data in this model's input types, but under the first model's input names. */
  data: Dataset;
  /** This model's name for each of the first model's inputs. */
  inputNames: Map<string, string>;
  runtime: string;
}

/** Pairs each of `left` with the one of the same name in `right`, or else with the next unmatched one. */
export function pairPorts(left: ValueInfo[], right: ValueInfo[]): [ValueInfo, ValueInfo | undefined][] {
  const rest = right.filter(({ name }) => !left.some((port) => port.name === name));
  return left.map((port) => [port, right.find(({ name }) => name === port.name) ?? rest.shift()]);
}

/** Returns inputs that suit both models, under the first one's names. A size is fixed if either model fixes it. */
export function sharedInputs(
  ...models: Pick<ComparedModel, "path" | "model">[]
): [shared: ValueInfo, second: ValueInfo][] {
  const [left, right] = models.map(({ model }) => model.graph.inputs);
  const refuse = (): never => {
    const show = ({ name, shape }: ValueInfo): string => `"${name}" ${shape ? showShape(shape) : "of any shape"}`;
    const takes = models.map(({ path, model }) => `${path} takes ${model.graph.inputs.map(show).join(", ")}`);
    throw new InputError(`${takes.join(", but ")}. Only models that take the same data can be compared.`);
  };
  if (left.length !== right.length) refuse();
  return pairPorts(left, right).map(([one, other = refuse()]) => {
    const [ours, theirs] = [one.shape ?? other.shape, other.shape ?? one.shape ?? []];
    if (ours && ours.length !== theirs.length) refuse();
    const shape = ours?.map((size, axis) => {
      if (typeof theirs[axis] === "string") return size;
      return typeof size === "string" || size === theirs[axis] ? theirs[axis] : refuse();
    });
    return [{ ...one, shape }, other];
  });
}

/** Opens a session that takes the first model's input names, and whose errors name the model's file. */
async function openSession(side: ComparedModel, model: Model | string): Promise<Session> {
  const refuse = (what: string) => (error: unknown) => {
    if (error instanceof InputError) throw error;
    throw new InputError(`${side.path}: ONNX Runtime cannot ${what}: ${messageOf(error).trim()}`);
  };
  const session = await createSession(model, { runtime: side.runtime }).catch(refuse("load it"));
  const renamed = (feeds: Tensors): Tensors =>
    Object.fromEntries([...side.inputNames].map(([shared, own]) => [own, feeds[shared]]));
  return {
    ...session,
    run: (feeds, fetches) => session.run(renamed(feeds), fetches).catch(refuse("run it on this data")),
  };
}

/** Opens a session for each model, and releases them even if `use` throws. */
export async function withSessions<Result>(
  sides: ComparedModel[],
  models: (Model | string)[],
  use: (sessions: Session[]) => Promise<Result>,
): Promise<Result> {
  const sessions: Session[] = [];
  try {
    for (const [at, side] of sides.entries()) sessions.push(await openSession(side, models[at]));
    return await use(sessions);
  } finally {
    for (const session of sessions) await session.release();
  }
}

/** Reports progress, lets signal handlers run, and throws if the user has asked to stop. */
export type Checkpoint = (step: string, done: number, total: number) => Promise<void>;
