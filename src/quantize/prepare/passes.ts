import { fuseActivations } from "./activations.js";
import { foldConstants, liftConstants } from "./constants.js";
import { foldBackward } from "./fold-backward.js";
import { foldForward } from "./fold-forward.js";
import { fuseGemms, normalizeGemms } from "./gemm.js";
import { hoistFactors } from "./hoist.js";
import { fuseLayerNorms } from "./layer-norm.js";
import { removeNoOps } from "./no-ops.js";
import { upgradeOpset } from "./opset.js";
import { foldPads } from "./pads.js";
import type { Pass } from "./pass.js";
import { sinkTransposes } from "./transposes.js";
import { unshareWeights } from "./unshare.js";
import { widenHalves } from "./widen.js";

/** In the order that they run. Functions are recognised before folding can carry off their constants. */
export const PASSES: readonly Pass[] = [
  { purpose: "turn Constant nodes into initializers", run: liftConstants },
  { purpose: "convert float16 to float32", run: widenHalves },
  { purpose: "upgrade the opset", run: upgradeOpset },
  { purpose: "fold constants", run: foldConstants },
  { purpose: "fold Gemm's alpha and beta", run: normalizeGemms },
  { purpose: "remove nodes that do nothing", run: removeNoOps, optional: true },
  { purpose: "recognise LayerNorm", run: fuseLayerNorms, optional: true },
  { purpose: "recognise HardSwish and GELU", run: fuseActivations, optional: true },
  { purpose: "move Transposes past arithmetic", run: sinkTransposes, optional: true },
  { purpose: "fold Pad into Conv", run: foldPads, optional: true },
  { purpose: "fold arithmetic into the layer before it", run: foldBackward, optional: true },
  { purpose: "fold factors into a layer further back", run: hoistFactors, optional: true },
  { purpose: "fold arithmetic into the layer after it", run: foldForward, optional: true },
  { purpose: "fuse MatMul and Add into Gemm", run: fuseGemms, optional: true },
  { purpose: "give each layer its own weights", run: unshareWeights },
];
