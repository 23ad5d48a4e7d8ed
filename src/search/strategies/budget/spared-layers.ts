// Finds the few layers that ruin a model within the default limit on latency, such as a first Conv on raw audio.

import { decibels } from "../../../util/math.js";
import type { TimedChoice } from "../allocate.js";
import { totalsOf } from "../allocate.js";

/** A model with less SQNR than this is worth slowing down for a few layers. */
const RUINED_DB = 28;
/** Sparing them must gain this much, and they must be no more than this share of the layers, or a single one. */
const GAIN_DB = 9;
const MOST_SHARE = 0.1;
/** Running a layer on another kernel changes its size by less than this factor. */
const SAME_SIZE = 1.1;

/** Returns the indices of the layers to spare, if any. The noise is relative to the outputs' signal. */
export function layersToSpare(layers: readonly (readonly TimedChoice[])[], picks: readonly number[]): number[] {
  const { noise } = totalsOf(layers, picks);
  if (decibels(1, noise) >= RUINED_DB) return [];
  const gains = layers.map((choices, layer) => {
    const picked = choices[picks[layer]];
    const noLarger = choices.filter(({ bytes }) => bytes <= SAME_SIZE * picked.bytes);
    return { layer, gain: picked.noise - Math.min(...noLarger.map((choice) => choice.noise)) };
  });
  const worst = gains.sort((a, b) => b.gain - a.gain).slice(0, Math.max(1, MOST_SHARE * layers.length));
  let left = noise - worst.reduce((sum, { gain }) => sum + gain, 0);
  if (decibels(noise, left) < GAIN_DB) return [];
  // A layer that adds less noise than all the rest together is not ruining the model.
  const spared: number[] = [];
  for (const { layer, gain } of worst.toReversed()) {
    if (gain < left && decibels(noise, left + gain) >= GAIN_DB) left += gain;
    else spared.unshift(layer);
  }
  return spared;
}
