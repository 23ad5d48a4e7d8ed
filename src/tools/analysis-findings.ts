// Turns the figures of an analysis into advice, for both the terminal and the HTML page.

import { noiseOf } from "../search/strategies/probing.js";
import type { Analysis, AnalyzedLayer } from "./analyze.js";

/** A difference in SQNR is worth reporting from 3 dB, which is twice the noise. */
const CLEAR_DB = 3;
const MOST_NAMED = 3;
const REMEDIES = {
  activations: "another calibration_method, balance_channels or smooth_alpha",
  weights: "algorithms: gptq, cle_algo: cle, or a finer quant_granularity",
};

/** Returns the layers that the scheme quantizes, the most sensitive first. */
export function rankedLayers({ layers }: Analysis): AnalyzedLayer[] {
  return layers.filter(({ rank }) => rank !== null).sort((a, b) => (a.rank as number) - (b.rank as number));
}

/** Returns a layer's share of the total noise, where each layer's noise is measured with only it quantized. */
export function noiseShare(analysis: Analysis, layer: AnalyzedLayer): number {
  const noise = ({ only }: AnalyzedLayer): number => (only ? noiseOf(only) : 0);
  return noise(layer) / analysis.layers.reduce((sum, each) => sum + noise(each), 0);
}

function sideFinding({ whole: { weights, activations } }: Analysis): string[] {
  if (typeof weights?.sqnr !== "number" || typeof activations?.sqnr !== "number") return [];
  const lead = weights.sqnr - activations.sqnr;
  if (lead > CLEAR_DB) return [`Most of the noise comes from the activations. Try ${REMEDIES.activations}.`];
  if (lead < -CLEAR_DB) return [`Most of the noise comes from the weights. Try ${REMEDIES.weights}.`];
  return ["Weights and activations add about as much noise as each other."];
}

function layerFinding(analysis: Analysis): string {
  const ranked = rankedLayers(analysis);
  const gainOf = ({ except }: AnalyzedLayer): number => (except?.sqnr ?? -Infinity) - (analysis.subset.both.sqnr ?? 0);
  const [best] = ranked.toSorted((a, b) => gainOf(b) - gainOf(a));
  if (ranked.length > 1 && gainOf(best) >= CLEAR_DB) {
    const rule = `exclude: [[${JSON.stringify(best.name)}]]`;
    return `Leaving one layer float gains ${gainOf(best).toFixed(1)} dB. To do so, add to the search space: ${rule}`;
  }
  let share = 0;
  const reachesHalf = (layer: AnalyzedLayer): boolean => {
    share += noiseShare(analysis, layer);
    return share >= 0.5;
  };
  const count = ranked.findIndex(reachesHalf) + 1;
  if (count > MOST_NAMED || 2 * count > ranked.length) {
    return `No layer stands out: it takes ${count} of ${ranked.length} to make half the noise.`;
  }
  const names = ranked.slice(0, count).map(({ name }) => JSON.stringify(name));
  const [subject, object] = count === 1 ? ["One layer makes", "it"] : [`${count} layers make`, "them"];
  return `${subject} ${Math.round(100 * share)}% of the noise. To leave ${object} float, add to the search space: exclude: [[${names.join(", ")}]]`;
}

/** Returns sentences that say where the noise comes from, and what to try. */
export function findingsOf(analysis: Analysis): string[] {
  return [...sideFinding(analysis), layerFinding(analysis)];
}

/** Returns the whole model's scores, each with the label to show for it. */
export function wholeRows({ whole }: Analysis): [string, Analysis["whole"]["both"]][] {
  const { float, weights, activations, both } = whole;
  if (!weights || !activations)
    return [
      ["float", float],
      [weights ? "weights quantized" : "activations quantized", both],
    ];
  return [
    ["float", float],
    ["only weights quantized", weights],
    ["only activations quantized", activations],
    ["both", both],
  ];
}
