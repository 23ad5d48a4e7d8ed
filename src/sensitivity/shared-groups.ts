// Layers that share a weight need one format for it, so mixed precision makes one choice for all their groups.

import { elementCount } from "../onnx/tensor.js";
import type { LinearLayer } from "../quantization/ops/linear-layer.js";
import type { GroupCosts, Workload } from "./layer-groups.js";
import { storedBytes } from "./layer-options.js";

/** The first workload, with enough rows or results to do the work of both. */
function combined(first: Workload, second: Workload): Workload {
  if (first.kind === "conv" && second.kind === "conv")
    return { ...first, macs: first.macs + second.macs, results: first.results + second.results };
  if (first.kind !== "matrix" || second.kind !== "matrix") return first;
  const [ours, theirs] = [first, second].map(({ depth, widths }) => depth * widths.reduce((a, b) => a + b));
  return { ...first, rows: first.rows + Math.round((second.rows * theirs) / ours) };
}

/** Merges the groups that have a weight in common. Shared weights are never smoothed, so those have the same options. */
export function mergeSharers(groups: readonly GroupCosts[], layers: readonly LinearLayer[]): GroupCosts[] {
  const shared = new Map(layers.filter((layer) => layer.shared).map((layer) => [layer.node.name, layer]));
  const sharersIn = (group: GroupCosts): LinearLayer[] => group.layers.flatMap((name) => shared.get(name) ?? []);
  const storedAlike = (a: LinearLayer, b: LinearLayer): boolean =>
    a.weight === b.weight && a.outputAxis === b.outputAxis;
  const overlap = (a: GroupCosts, b: GroupCosts): boolean =>
    sharersIn(a).some((layer) => sharersIn(b).some((other) => storedAlike(layer, other)));
  const merge = (a: GroupCosts, b: GroupCosts): GroupCosts => ({
    layers: [...a.layers, ...b.layers],
    workload: combined(a.workload, b.workload),
    options: a.options.map((option, at) => ({
      ...option,
      bytes: option.bytes + b.options[at].bytes,
      noise: option.noise + b.options[at].noise,
    })),
  });
  let merged: GroupCosts[] = [];
  for (const group of groups) {
    const related = merged.filter((other) => overlap(group, other));
    merged = [...merged.filter((other) => !related.includes(other)), [...related, group].reduce(merge)];
  }
  return merged.map((group) => {
    const repeats = sharersIn(group).filter(
      (layer, at, all) => all.findIndex((other) => storedAlike(layer, other)) < at,
    );
    // The blockwise kernel does not run shared weights.
    const offered = group.options.filter(({ kernel }) => kernel !== "blockwise" || sharersIn(group).length === 0);
    const options = offered.map((option) => {
      const sizes = repeats.map(({ weight, outputChannels }) =>
        storedBytes(option.format, outputChannels, elementCount(weight.dims) / outputChannels),
      );
      return { ...option, bytes: sizes.reduce((bytes, size) => bytes - size, option.bytes) };
    });
    return { ...group, options };
  });
}
