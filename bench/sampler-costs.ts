import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { SAMPLER_NAMES } from "../src/optimizer/samplers/sampler-names.js";
import { parseSpace } from "../src/optimizer/space/space.js";
import { openStorage } from "../src/optimizer/storage/sqlite.js";
import { createSuggester, type Observation, type Suggester } from "../src/optimizer/study/suggester.js";
import type { Problem } from "./sampler-problems.js";
import { median } from "./sampler-runs.js";
import type { Section } from "./section.js";

const HISTORY = 5000;
const STORED = 10_000;
const SUGGESTIONS = 20;

/** `problem` must have a finite space, for the sake of Grid. */
export function suggestionCosts(name: string, problem: Problem): Section {
  const options = { space: parseSpace(problem.space), seed: 0, directions: ["minimize" as const] };
  const addTrial = (suggester: Suggester, history: Observation[]): void => {
    const params = suggester.next(history) ?? {};
    history.push({ params, state: "complete", values: [problem.objective(params)] });
  };
  const random = createSuggester({ ...options, sampler: "Random" });
  const trials: Observation[] = [];
  while (trials.length < STORED) addTrial(random, trials);
  const rows = SAMPLER_NAMES.map((sampler) => {
    const suggester = createSuggester({ ...options, sampler });
    const history = trials.slice(0, HISTORY);
    const [first, ...later] = Array.from({ length: 1 + SUGGESTIONS }, () => cpuMs(() => addTrial(suggester, history)));
    return [sampler, ...[median(later), Math.max(...later), first].map((ms) => ms.toFixed(1))];
  });
  const reopening = reopeningMs(trials, createSuggester({ ...options, sampler: "TPE" }));
  return {
    title: "Cost of a suggestion",
    method: `CPU time on \`${name}\` with ${HISTORY} trials of history, over the ${SUGGESTIONS} suggestions after the first.`,
    columns: ["sampler", "median ms", "slowest ms", "first ms (reads the whole history)"],
    rows,
    notes: [`Opening a database of ${STORED} trials and making the first TPE suggestion: ${reopening.toFixed(0)} ms.`],
  };
}

function reopeningMs(trials: Observation[], suggester: Suggester): number {
  const folder = mkdtempSync(join(tmpdir(), "quantsearch-bench-"));
  try {
    const path = join(folder, "study.db");
    const store = openStorage(path);
    const rest = { stage: "search", error: null, attempts: 1, startedAt: 0, finishedAt: 0, details: {} };
    store.atomically(() => {
      for (const [number, trial] of trials.entries()) store.putTrial({ number, ...trial, ...rest });
    });
    store.close();
    return cpuMs(() => {
      const reopened = openStorage(path);
      suggester.next(reopened.trials());
      reopened.close();
    });
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

function cpuMs(work: () => void): number {
  const start = process.cpuUsage();
  work();
  const { user, system } = process.cpuUsage(start);
  return (user + system) / 1000;
}
