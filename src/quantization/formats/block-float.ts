import { int, ints } from "../../onnx/graph.js";
import type { GraphWriter } from "../../onnx/graph-writer.js";
import { ELEMENT_TYPES, int64Tensor } from "../../onnx/tensor.js";
import { magnitude } from "../statistics/distribution.js";
import { type ActivationSite, type Format, usableScale } from "./format.js";
import { integerFormat } from "./integer.js";

// BFP16 (Rouhani et al. 2020): 8 neighbouring channels share the exponent of the largest; each keeps a sign and 7 bits.
const BLOCK = 8;
const LARGEST_CODE = 127;
/** The step, relative to the power of two at or below the block's largest magnitude. */
const STEP = 2 ** -6;

/** Rounds `blocks` [n, BLOCK]. */
function writeRounding(writer: GraphWriter, blocks: string): string {
  const { op, scalar } = { op: writer.op.bind(writer), scalar: writer.scalar.bind(writer) };
  const largest = op("ReduceMax", [op("Abs", [blocks]), writer.constant(int64Tensor([1]))]);
  const positive = op("Max", [largest, scalar(usableScale(0, true) / STEP)]);
  // Log is not exact, so take the nearest power of two and halve it where it overshoots.
  const nearest = op("Pow", [scalar(2), op("Round", [op("Mul", [op("Log", [positive]), scalar(Math.LOG2E)])])]);
  const overshoots = op("Cast", [op("Greater", [nearest, positive])], { to: int(ELEMENT_TYPES.float32.code) });
  const step = op("Mul", [nearest, op("Sub", [scalar(STEP), op("Mul", [overshoots, scalar(STEP / 2)])])]);
  const codes = op("Clip", [op("Round", [op("Div", [blocks, step])]), scalar(-LARGEST_CODE), scalar(LARGEST_CODE)]);
  return op("Mul", [codes, step]);
}

function writeActivation(writer: GraphWriter, { input, output, rank, channelAxis }: ActivationSite): void {
  const list = (...values: number[]): string => writer.constant(int64Tensor(values));
  const axes = Array.from({ length: Math.max(rank, 1) }, (_, axis) => axis);
  const swap = { perm: ints(axes.with(channelAxis, axes.length - 1).with(-1, channelAxis)) };
  const tensor = rank === 0 ? writer.op("Reshape", [input, list(1)]) : input;
  const channelsLast = writer.op("Transpose", [tensor], swap);
  const channels = writer.op("Shape", [channelsLast], { start: int(-1) });
  const missing = writer.op("Mod", [writer.op("Neg", [channels]), list(BLOCK)]);
  const pads = writer.op("Concat", [list(0), missing], { axis: int(0) });
  const padded = writer.op("Pad", [channelsLast, pads, "", list(-1)]);
  const rounded = writeRounding(writer, writer.op("Reshape", [padded, list(-1, BLOCK)]));
  const shaped = writer.op("Reshape", [rounded, writer.op("Shape", [padded])]);
  const restored = writer.op("Transpose", [writer.op("Slice", [shaped, list(0), channels, list(-1)])], swap);
  writer.op("Reshape", [restored, writer.op("Shape", [input])], {}, output);
}

/** Weights are int8 with a power-of-two scale per block; activations find their exponents as the model runs. */
export const blockFloatFormat: Format = {
  ...integerFormat("int8", 8),
  name: "bfp16",
  calibrated: false,
  simulated: true,
  blockSize: BLOCK,
  fit(range) {
    const scale = usableScale(2 ** Math.floor(Math.log2(magnitude(range))) * STEP, true);
    return { scale, zeroPoint: 0, min: -LARGEST_CODE, max: LARGEST_CODE };
  },
  writeActivation,
};
