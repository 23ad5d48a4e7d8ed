import { foldConstants, liftConstants } from "./constants.js";
import { fuseGemms, normalizeGemms } from "./gemm.js";
import { upgradeOpset } from "./opset.js";
import type { Pass } from "./pass.js";
import { unshareWeights } from "./unshare.js";
import { widenHalves } from "./widen.js";

/** In the order that they run. */
export const PASSES: readonly Pass[] = [
  { purpose: "turn Constant nodes into initializers", run: liftConstants },
  { purpose: "convert float16 to float32", run: widenHalves },
  { purpose: "upgrade the opset", run: upgradeOpset },
  { purpose: "fold constants", run: foldConstants },
  { purpose: "give each layer its own weights", run: unshareWeights },
  { purpose: "fold Gemm's alpha and beta", run: normalizeGemms },
  { purpose: "fuse MatMul and Add into Gemm", run: fuseGemms, optional: true },
];
