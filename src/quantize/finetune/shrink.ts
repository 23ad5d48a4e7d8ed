import { floatTensor } from "../../onnx/tensor.js";
import { cholesky } from "./cholesky.js";
import { block, type Matrix, setBlock, zeros } from "./matrix.js";
import type { Problem, Workbench } from "./problem.js";

/** This many output channels of each group stand for the rest. */
const PROBED_CHANNELS = 32;

const energy = ({ data }: Matrix): number => data.reduce((sum, value) => sum + value * value, 0);

/**
 * Some of the residual that the patches seem to explain is chance, and fitting that would add error on other data.
 * Flipping the residual's sign at random, sample by sample, leaves only chance (a wild bootstrap; Wu 1986). The problem
 * is then aimed at the share of the residual that stands out from it, as by James and Stein (1961).
 */
export async function shrinkToSignal(problem: Problem, { kernels, random, samples }: Workbench): Promise<Problem> {
  const { patches, residual, gram, pull } = problem;
  const [groups, depth, places] = patches.dims;
  const probed = Math.min(PROBED_CHANNELS, pull.dims[1]);
  const stretches = Math.min(places, Math.max(samples, 8));
  const signs = zeros([1, probed, places]);
  for (let stretch = 0; stretch < probed * stretches; stretch++) {
    const [start, end] = [stretch, stretch + 1].map((edge) => Math.floor((edge * places) / stretches));
    signs.data.fill((random() < 0.5 ? -1 : 1) / places, start, end);
  }
  const probes = block(residual, [0, probed], [0, places]);
  const { chance } = await kernels.run("chance", { probes, signs, patches }, (f) => ({
    chance: f.of("MatMul", f.of("Mul", "probes", "signs"), f.transposed("patches")),
  }));
  const stacked = zeros([groups, depth + 2 * probed, depth]);
  setBlock(stacked, 0, 0, gram);
  setBlock(stacked, depth, 0, block(pull, [0, probed], [0, depth]));
  setBlock(stacked, depth + probed, 0, chance);
  const solved = await cholesky(kernels, stacked);
  if (!solved) return problem;
  const [explained, byChance] = [depth, depth + probed].map((top) =>
    energy(block(solved, [top, top + probed], [0, depth])),
  );
  const share = explained > byChance ? 1 - byChance / explained : 0;
  const scaled = floatTensor(
    pull.data.map((value) => value * share),
    pull.dims,
  );
  return { ...problem, pull: scaled, share };
}
