import { factorize } from "./factor.js";
import { block, type Matrix, scaleRows, zeros } from "./matrix.js";
import type { Problem, Workbench } from "./problem.js";

/** This many output channels of each group stand for the rest. */
const PROBED_CHANNELS = 32;

function energy({ data }: Matrix): number {
  let sum = 0;
  for (let at = 0; at < data.length; at++) sum += data[at] * data[at];
  return sum;
}

/**
 * Some of the residual that the patches seem to explain is chance, and fitting that would add error on other data.
 * Flipping the residual's sign at random, sample by sample, leaves only chance (a wild bootstrap; Wu 1986). The problem
 * is then aimed at the share of the residual that stands out from it, as by James and Stein (1961).
 * The given problem is used up.
 */
export async function shrinkToSignal(problem: Problem, { kernels, random, samples }: Workbench): Promise<Problem> {
  const { patches, residual, gram, pull } = problem;
  const [, depth, places] = patches.dims;
  const probed = Math.min(PROBED_CHANNELS, pull.dims[1]);
  const stretches = Math.min(places, Math.max(samples, 8));
  const signs = zeros([1, probed, places]);
  for (let stretch = 0; stretch < probed * stretches; stretch++) {
    const start = Math.floor((stretch * places) / stretches);
    const end = Math.floor(((stretch + 1) * places) / stretches);
    signs.data.fill((random() < 0.5 ? -1 : 1) / places, start, end);
  }
  const probes = block(residual, [0, probed], [0, places]);
  const { chance } = await kernels.run("chance", { probes, signs, patches }, (f) => ({
    chance: f.of("MatMul", f.of("Mul", "probes", "signs"), f.transposed("patches")),
  }));
  const factored = await factorize(kernels, gram, [pull, chance]);
  if (!factored) return problem;
  const outputs = pull.dims[1];
  const [explained, byChance] = [depth, depth + outputs].map((top) =>
    energy(block(factored.factor, [top, top + probed], [0, depth])),
  );
  const share = explained > byChance ? 1 - byChance / explained : 0;
  scaleRows(pull, [0, outputs], share);
  scaleRows(factored.factor, [depth, depth + outputs], share);
  return { ...problem, share, factored };
}
