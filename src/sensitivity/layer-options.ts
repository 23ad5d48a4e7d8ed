// The ways to store and run one layer that mixed precision chooses among, and the per-layer rule for each.

import type { KernelName, LayerParams, SideParams, Spec } from "../quantization/config/params.js";

export interface WeightFormat {
  /** Null keeps the weights float32. */
  spec: Spec | null;
  bits: number;
  /** Without it, each output channel has one scale. */
  groupSize?: number;
  /** Whether the codes are kept from overflowing in pairs. */
  pairs?: true;
  /** Whether the largest weights are clipped for a finer step, by MinMSE. */
  clipped?: true;
}

export interface LayerOption {
  kernel: KernelName;
  format: WeightFormat;
  /** SmoothQuant's strength. */
  alpha: number | null;
}

const INT8: WeightFormat = { spec: "Int8Spec", bits: 8 };
const INT8_PAIRS: WeightFormat = { ...INT8, pairs: true };
const UINT8: WeightFormat = { spec: "UInt8Spec", bits: 8 };
const NARROW: WeightFormat[] = [
  ...[7, 6, 5, 4].map((bits) => ({ spec: "Int8Spec", bits }) as const),
  ...[6, 5, 4, 3, 2].map((bits) => ({ spec: "Int8Spec", bits, clipped: true }) as const),
];
const FLOATS: WeightFormat[] = [
  { spec: "Float16Spec", bits: 16 },
  { spec: null, bits: 32 },
];
const BLOCKS: WeightFormat[] = [
  { ...INT8, groupSize: 128 },
  { spec: "Int4Spec", bits: 4, groupSize: 128, clipped: true },
  { spec: "Int4Spec", bits: 4, groupSize: 32, clipped: true },
];

/** No sum of these can overflow on any CPU. */
const FORMATS_OF: Record<KernelName, readonly WeightFormat[]> = {
  qdq: [INT8_PAIRS, ...NARROW],
  dynamic: [INT8_PAIRS, UINT8, ...NARROW],
  dynamic_per_token: [INT8_PAIRS, UINT8, ...NARROW],
  blockwise: BLOCKS,
  float: [INT8, ...NARROW, ...FLOATS],
};

export const SMOOTHING_STRENGTHS = [null, 0.25, 0.5, 0.75];

/** Every combination. The first is the first kernel's plain int8, at the first strength. */
export function optionsFor(kernels: readonly KernelName[], alphas: readonly (number | null)[] = [null]): LayerOption[] {
  return alphas.flatMap((alpha) =>
    kernels.flatMap((kernel) => FORMATS_OF[kernel].map((format) => ({ kernel, format, alpha }))),
  );
}

/** Float32 scales would be a noticeable part of the file. */
const hasHalfScales = ({ bits, groupSize }: WeightFormat): boolean => bits < 8 || groupSize !== undefined;

/** The bytes of a matrix of `channels` output channels, with `depth` weights each. */
export function storedBytes(format: WeightFormat, channels: number, depth: number): number {
  const { spec, bits, groupSize = depth } = format;
  const codes = Math.ceil((channels * depth * bits) / 8);
  if (bits > 8) return codes;
  const perScale = (hasHalfScales(format) ? 2 : 4) + (spec === "UInt8Spec" ? 1 : 0);
  const planes = spec === "Int8Spec" ? [4, 2, 1].filter((width) => bits & width).length : 0;
  return codes + channels * Math.ceil(depth / groupSize) * perScale + planes * UNPACKING_BYTES;
}

/** The nodes that unpack one bit plane, as they lie in the file. */
const UNPACKING_BYTES = 250;

/** The rule sets every parameter that matters, because it inherits those that it omits. */
export function ruleFor({ kernel, format, alpha }: LayerOption): LayerParams {
  const { spec, bits, groupSize, pairs, clipped } = format;
  const weight_params: SideParams = {
    quant_granularity: groupSize ? "Group" : "Channel",
    ...(groupSize && { group_size: groupSize }),
    ...(spec === "Int8Spec" && bits < 8 && { bits }),
    symmetric: spec !== "UInt8Spec",
    reduce_range: pairs ? "pairs" : false,
    calibration_method: clipped ? "MinMSE" : "MinMax",
    scale_type: hasHalfScales(format) ? "Float16" : "Float32",
  };
  return { kernel, smooth_alpha: alpha, weight: spec, ...(bits <= 8 && { weight_params }) };
}
