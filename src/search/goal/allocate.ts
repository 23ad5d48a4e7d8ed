/** One way to store a layer: what it takes, and the noise that it is expected to add to the outputs. */
export interface Choice {
  bytes: number;
  noise: number;
}

/** The lower convex hull of a layer's choices, from the smallest up: the only ones worth their bytes. */
function hullOf(choices: readonly Choice[]): number[] {
  const order = [...choices.keys()].sort(
    (a, b) => choices[a].bytes - choices[b].bytes || choices[a].noise - choices[b].noise,
  );
  const hull: number[] = [];
  for (const index of order) {
    const last = (back: number): Choice => choices[hull[hull.length - back]];
    if (hull.length > 0 && choices[index].noise >= last(1).noise) continue;
    while (hull.length > 1 && worthOf(last(2), last(1)) <= worthOf(last(1), choices[index])) hull.pop();
    hull.push(index);
  }
  return hull;
}

/** The noise removed per byte. */
function worthOf(from: Choice, to: Choice): number {
  return (from.noise - to.noise) / (to.bytes - from.bytes);
}

/**
 * A choice for each layer, at every budget from the least up. Each step makes the upgrade that removes the most noise
 * per byte, so where noises add up, no assignment of the same size has less (Shoham and Gersho 1988).
 */
export function allocations(layers: readonly (readonly Choice[])[]): { picks: number[]; bytes: number }[] {
  const hulls = layers.map(hullOf);
  const upgrades = hulls
    .flatMap((hull, layer) =>
      hull.slice(1).map((to, at) => ({ layer, to, worth: worthOf(layers[layer][hull[at]], layers[layer][to]) })),
    )
    .sort((a, b) => b.worth - a.worth);
  const steps = [hulls.map(([smallest]) => smallest)];
  for (const { layer, to } of upgrades) steps.push(steps[steps.length - 1].with(layer, to));
  return steps.map((picks) => ({
    picks,
    bytes: picks.reduce((sum, pick, layer) => sum + layers[layer][pick].bytes, 0),
  }));
}
