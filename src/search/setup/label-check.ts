// Checks the labels against the float model's answers. With labels that aren't the model's, a ruined model scores as
// well as the float one, so a search by accuracy would accept it.

import { releaseBatch } from "../../data/core/dataset.js";
import { openData } from "../../data/open.js";
import { labelsOf } from "../../evaluation/output-pairs.js";
import type { Score } from "../../evaluation/score.js";
import type { StudyInputs } from "../../trial/job.js";
import { mean } from "../../util/math.js";
import { counted, showNumber } from "../../util/words.js";
import type { SearchContext } from "./search-context.js";

/** The float model's answers on the labelled samples. */
interface Answers {
  /** How many of the highest scores may hold the label. */
  k: number;
  /** The share of each sample's labels that the model got right. */
  hits: number[];
  /** Each sample's labels, without the negative ones. */
  labels: number[][];
}

/** A model that always gives one of this many classes or more is no better than chance, however many others it has. */
const FEWEST_CLASSES_IN_DATA = 5;
/** A class that the model gets right less often than this is taken to have the wrong number. */
const LEAST_CLASS_ACCURACY = 0.25;

/** The upper end of Wilson's (1927) score interval, at 95% one-sided. */
function upperBound(rate: number, samples: number): number {
  const spread = 1.645 ** 2 / samples;
  return (rate + spread / 2 + Math.sqrt(spread * rate * (1 - rate) + spread ** 2 / 4)) / (1 + spread);
}

/** Whether `rate` is about what guessing gives, with enough samples to rule out a useful model. */
export function isNearChance(rate: number, chance: number, samples: number): boolean {
  const noise = 3 * Math.sqrt((chance * (1 - chance)) / samples);
  const margin = Math.max(noise, 0.02, Math.min(chance, (1 - chance) / 10));
  return chance < 1 && rate <= chance + margin && upperBound(rate, samples) < (1 + chance) / 2;
}

/** `doubt` says why the labels' numbers are only a guess. */
function problemWith({ k, hits, labels }: Answers, classCount?: number, doubt?: string): string | undefined {
  const present = new Set(labels.flat());
  const classes = classCount ?? Math.max(2, present.size);
  const chance = Math.max(k / classes, 1 / Math.max(present.size, FEWEST_CLASSES_IN_DATA));
  const [name, rate] = [k === 1 ? "accuracy" : `top${k}`, mean(hits)];
  const giveClasses = "Give all of the model's class names in order, as classes (--classes)";
  if (isNearChance(rate, chance, hits.length)) {
    const found =
      `The float model's own ${name} is ${showNumber(rate)} on ${counted(hits.length, "sample")}, no better than ` +
      `chance (${showNumber(chance)}), so it can't tell a good model from a ruined one.`;
    if (doubt) return `${found} ${doubt}. ${giveClasses}.`;
    return (
      `${found} Either the labels aren't numbered as the model's classes are (classes, --classes; or counted from 1), ` +
      "or the inputs aren't prepared as in training (preprocess: --scale, --mean, --std; image.color)."
    );
  }
  if (!doubt) return undefined;
  const accuracyOn = (label: number): number => mean(hits.filter((_, at) => labels[at][0] === label));
  const missed = [...present].find((label) => accuracyOn(label) < LEAST_CLASS_ACCURACY);
  if (missed === undefined) return undefined;
  return `${doubt}, and the float model rarely gives class ${missed} to the images with that label. ${giveClasses}.`;
}

/** Pairs the float model's score with the labels. Returns undefined if it is so high that they need not be read. */
function suspectAnswers(score: Score, studyInputs: StudyInputs, isDoubted: boolean): Answers | undefined {
  const name = score.terms.accuracy ? "accuracy" : "top5";
  const [terms, rate, k] = [score.terms[name], score.values[name], name === "top5" ? 5 : 1];
  const { evaluation, inputs, batchSize } = studyInputs;
  if (!terms || rate === undefined || !evaluation || (rate >= 0.75 && !isDoubted)) return undefined;
  const answers: Answers = { k, hits: [], labels: [] };
  const data = openData(evaluation.path, { inputs, batchSize });
  try {
    for (let index = 0, sample = 0; index < data.batchCount; index++) {
      const batch = data.batch(index);
      for (let row = 0; row < batch.size; row++, sample++) {
        if (!terms[2 * sample + 1]) continue;
        answers.hits.push(terms[2 * sample]);
        answers.labels.push([...new Set(labelsOf(batch, row))].filter((label) => label >= 0));
      }
      releaseBatch(batch);
    }
  } finally {
    data.close();
  }
  return answers;
}

/** Says what is wrong with the labels, if the float model's `score` shows something. */
export function labelProblem(
  score: Score,
  { studyInputs, classCount, labelDoubt }: Pick<SearchContext, "studyInputs" | "classCount" | "labelDoubt">,
): string | undefined {
  const answers = suspectAnswers(score, studyInputs, labelDoubt !== undefined);
  return answers && problemWith(answers, classCount, labelDoubt);
}
