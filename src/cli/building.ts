import { showBytes } from "../common/words.js";
import { showCoverage } from "../report/recipe.js";
import { type BuildRequest, buildModel, type QuantizeResult } from "../search/build.js";
import { shortPath } from "./print.js";
import { withProgress } from "./progress.js";

export function performBuild(request: BuildRequest): Promise<QuantizeResult> {
  return withProgress({}, (options) => buildModel(request, options));
}

export function showBuild({ output, size_bytes, float_size_bytes, coverage }: QuantizeResult): string {
  const size = `${showBytes(size_bytes)}, ${(size_bytes / float_size_bytes).toFixed(2)}× the float model`;
  return [`Wrote ${shortPath(output)}: ${size}.`, ...(coverage ? [showCoverage(coverage)] : [])].join("\n");
}
