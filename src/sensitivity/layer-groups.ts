// The groups of layers that mixed precision gives one choice each, and how each group turns the outputs' gradient into
// the noise of its options. Matrix layers that read one tensor are a group, because they quantize it once.
//
// A weight's error costs the power of its input channel times that of its output channel's gradient, which is the
// diagonal of K-FAC's factors (Martens and Grosse 2015).

import { elementCount, type FloatTensor } from "../onnx/tensor.js";
import type { KernelName } from "../quantization/config/params.js";
import { inputChannelCount, type LinearLayer, outputChannelMaxima } from "../quantization/ops/linear-layer.js";
import type { Random } from "../util/random.js";
import { type LayerOption, optionsFor, storedBytes, type WeightFormat } from "./layer-options.js";
import { InputNoise, importanceSample, storageNoise } from "./rounding-noise.js";

/** The values and gradients of one sample, by tensor name. */
export interface GradientSample {
  values: ReadonlyMap<string, FloatTensor>;
  gradients: ReadonlyMap<string, FloatTensor>;
  /** How many rows of each tensor to look at. */
  rows: number;
  random: Random;
}

/** By layer name, the share of each input channel's weight noise that is left after finetuning. */
export type Shares = ReadonlyMap<string, Float32Array>;

export interface OptionCost extends LayerOption {
  bytes: number;
  noise: number;
  /** Whether smoothing needs a Mul of its own. */
  rescaled?: boolean;
}

/** What a group's time depends on, for one sample. */
export type Workload =
  | { kind: "matrix"; rows: number; depth: number; widths: number[] }
  | { kind: "conv"; macs: number; results: number }
  | { kind: "table" };

export interface GroupCosts {
  layers: string[];
  workload: Workload;
  /** The first is what plain int8 does. */
  options: OptionCost[];
}

export interface LayerGroup {
  /** The tensors whose values, and whose gradients, `add` reads. */
  values: string[];
  gradients: string[];
  add(sample: GradientSample): void;
  costs(shares: Shares): GroupCosts;
}

/** One strength of SmoothQuant at a group's input. */
export interface Smoothing {
  alpha: number | null;
  /** [depth] */
  divisors: Float32Array;
  /** The step of uint8 over the smoothed input's calibrated range. */
  step: number;
  rescaled: boolean;
}

const SAMPLED_CHANNELS = 48;

const read = (tensors: GradientSample["values"], name: string): FloatTensor => tensors.get(name) as FloatTensor;
const rowOf = ({ data }: FloatTensor, row: number, width: number): Float32Array =>
  data.subarray(row * width, (row + 1) * width);

function energyOf(values: Float32Array): number {
  let sum = 0;
  for (let at = 0; at < values.length; at++) sum += values[at] * values[at];
  return sum;
}

function addSquares(sums: Float64Array, values: Float32Array, weight: number): void {
  for (let at = 0; at < values.length; at++) sums[at] += weight * values[at] * values[at];
}

/** Draws rows of a gradient [..., width] by their energy: a few tokens often carry most of it. */
function drawRows(gradient: FloatTensor, width: number, sample: GradientSample): ReturnType<typeof importanceSample> {
  const energies = Array.from({ length: gradient.data.length / width }, (_, row) =>
    energyOf(rowOf(gradient, row, width)),
  );
  return importanceSample(energies, sample.rows, sample.random());
}

type NoiseByFormat = (format: WeightFormat) => number;

function summed(parts: readonly { weight: number; noiseOf: NoiseByFormat }[]): NoiseByFormat {
  const known = new Map<WeightFormat, number>();
  return (format) => {
    if (!known.has(format))
      known.set(
        format,
        parts.reduce((sum, { weight, noiseOf }) => sum + weight * noiseOf(format), 0),
      );
    return known.get(format) as number;
  };
}

/** Σ x² [input channels] over rows that all count alike, as they do in GPTQ. */
interface PlainPowers {
  sums: Float64Array;
  rows: number;
}

/** The powers that weigh one layer's weight errors. */
class WeightPowers {
  /** [input channels]: Σ x² over rows, each row counted by its gradient's energy. `total` is the sum of those counts. */
  readonly inputs: Float64Array;
  /** [output channels]: Σ g². */
  readonly outputs: Float64Array;
  total = 0;
  private drawn?: ReturnType<typeof importanceSample>;

  constructor(
    readonly layer: LinearLayer,
    private readonly plain?: PlainPowers,
  ) {
    this.inputs = new Float64Array(inputChannelCount(layer));
    this.outputs = new Float64Array(layer.outputChannels);
  }

  get depth(): number {
    return elementCount(this.layer.weight.dims) / this.layer.outputChannels;
  }

  noise(shares: Shares, divisors?: Float32Array): NoiseByFormat {
    const { layer, depth, inputs, outputs, total, plain } = this;
    const { weight, outputAxis, outputChannels, groups, node } = layer;
    const taps = elementCount(weight.dims.slice(2));
    const left = layer.shared ? undefined : shares.get(node.name);
    // A channel's noise grows with its gradient, and with its step.
    this.drawn ??= importanceSample(
      outputChannelMaxima(layer).map((largest, at) => largest ** 2 * outputs[at]),
      SAMPLED_CHANNELS,
    );
    const { data } = weight;
    const parts = this.drawn.map(({ index, weight: count }) => {
      const [values, power, clipPower] = [0, 1, 2].map(() => new Float32Array(depth));
      const first = Math.floor(index / (outputChannels / groups)) * (depth / taps);
      for (let at = 0; at < depth; at++) {
        const channel = first + Math.floor(at / taps);
        const divisor = divisors?.[channel] ?? 1;
        values[at] = data[outputAxis === 0 ? index * depth + at : at * outputChannels + index] * divisor;
        power[at] = (inputs[channel] * (left?.[channel] ?? 1)) / (total * divisor * divisor);
        // A clipped weight may matter only to tokens that the outputs ignore. GPTQ would still move the others to fit them.
        clipPower[at] = Math.max(power[at], plain?.rows ? plain.sums[channel] / (plain.rows * divisor * divisor) : 0);
      }
      return { weight: count * outputs[index], noiseOf: storageNoise(values, power, clipPower) };
    });
    return summed(parts);
  }

  bytes(format: WeightFormat): number {
    return storedBytes(format, this.layer.outputChannels, this.depth);
  }
}

/** An embedding table [rows, width]. `output` is what its Gather writes. */
export class TableGroup implements LayerGroup {
  readonly values: string[];
  readonly gradients: string[];
  private readonly rows: { values: Float32Array; power: Float32Array; weight: number }[] = [];

  constructor(
    readonly name: string,
    private readonly output: string,
    private readonly dims: readonly number[],
  ) {
    this.values = this.gradients = [output];
  }

  add(sample: GradientSample): void {
    const [values, gradient] = [read(sample.values, this.output), read(sample.gradients, this.output)];
    const width = this.dims[1];
    for (const { index, weight } of drawRows(gradient, width, sample)) {
      const power = rowOf(gradient, index, width).map((slope) => slope * slope);
      this.rows.push({ values: rowOf(values, index, width).slice(), power, weight });
    }
  }

  /** `factors` [width] scale the stored columns, as smoothing does to a table that is tied to the output layer. */
  noise(factors?: Float32Array): NoiseByFormat {
    return summed(
      this.rows.map(({ values, power, weight }) => ({
        weight,
        noiseOf: storageNoise(
          factors ? values.map((value, at) => value * factors[at]) : values,
          factors ? power.map((value, at) => value / factors[at] ** 2) : power,
        ),
      })),
    );
  }

  costs(): GroupCosts {
    const noiseOf = this.noise();
    const [rows, width] = this.dims;
    const options = optionsFor(["float"]).map((option) => ({
      ...option,
      bytes: storedBytes(option.format, rows, width),
      noise: noiseOf(option.format),
    }));
    return { layers: [this.name], workload: { kind: "table" }, options };
  }
}

const MATRIX_KERNELS: KernelName[] = ["dynamic", "dynamic_per_token", "blockwise", "float"];
const BLOCK_SIZES = [...new Set(optionsFor(["blockwise"]).map(({ format }) => format.groupSize as number))];
/** What the nodes of each kernel add to the file, for one layer. */
const NODE_BYTES: Record<KernelName, number> = {
  qdq: 250,
  dynamic: 300,
  dynamic_per_token: 550,
  blockwise: 150,
  float: 200,
};

/** MatMul and Gemm layers that read `input` [..., depth], with any tables that are tied to them. */
export class MatrixGroup implements LayerGroup {
  readonly values: string[];
  readonly gradients: string[];
  private readonly powers: WeightPowers[];
  private readonly inputNoise: InputNoise[];
  private readonly depth: number;
  private readonly plain: PlainPowers;
  private rows = 1;

  constructor(
    private readonly input: string,
    layers: readonly LinearLayer[],
    private readonly smoothings: readonly Smoothing[],
    private readonly tied: readonly TableGroup[],
  ) {
    const lookups = tied.flatMap(({ values }) => values);
    this.values = [input, ...lookups];
    this.gradients = [input, ...layers.map(({ node }) => node.outputs[0]), ...lookups];
    this.plain = { sums: new Float64Array(inputChannelCount(layers[0])), rows: 0 };
    this.powers = layers.map((layer) => new WeightPowers(layer, this.plain));
    this.inputNoise = smoothings.map(({ divisors, step }) => new InputNoise(divisors, step, BLOCK_SIZES));
    this.depth = inputChannelCount(layers[0]);
  }

  add(sample: GradientSample): void {
    const { depth } = this;
    const [values, gradient] = [read(sample.values, this.input), read(sample.gradients, this.input)];
    this.rows = values.data.length / depth;
    for (let row = 0; row < this.rows; row++) {
      // Padding has no gradient.
      if (rowOf(gradient, row, depth).every((slope) => slope === 0)) continue;
      addSquares(this.plain.sums, rowOf(values, row, depth), 1);
      this.plain.rows++;
    }
    for (const { index, weight } of drawRows(gradient, depth, sample)) {
      const row = rowOf(values, index, depth);
      for (const noise of this.inputNoise) noise.add(row, rowOf(gradient, index, depth), weight);
      for (const powers of this.powers) {
        const { node, outputChannels } = powers.layer;
        const slopes = rowOf(read(sample.gradients, node.outputs[0]), index, outputChannels);
        const energy = weight * energyOf(slopes);
        addSquares(powers.inputs, row, energy);
        addSquares(powers.outputs, slopes, weight);
        powers.total += energy;
      }
    }
    for (const table of this.tied) table.add(sample);
  }

  costs(shares: Shares): GroupCosts {
    const { powers, tied, rows, depth } = this;
    const options = this.smoothings.flatMap(({ alpha, divisors, rescaled }, at) => {
      const weights = [
        ...powers.map((each) => each.noise(shares, divisors)),
        ...tied.map((each) => each.noise(divisors)),
      ];
      const { perTensor, perToken, perBlock } = this.inputNoise[at];
      return optionsFor(MATRIX_KERNELS, [alpha]).map((option): OptionCost => {
        const { kernel, format } = option;
        const blockwise = perBlock.get(format.groupSize ?? 0) ?? 0;
        const input = { qdq: perTensor, dynamic: perTensor, dynamic_per_token: perToken, blockwise, float: 0 }[kernel];
        const bytes = powers.reduce(
          (sum, each) => sum + each.bytes(format) + NODE_BYTES[kernel],
          rescaled ? 4 * depth : 0,
        );
        return { ...option, rescaled, bytes, noise: weights.reduce((sum, noiseOf) => sum + noiseOf(format), input) };
      });
    });
    const layers = [...powers.map(({ layer }) => layer.node.name), ...tied.map(({ name }) => name)];
    const widths = powers.map(({ layer }) => layer.outputChannels);
    return { layers, workload: { kind: "matrix", rows, depth, widths }, options };
  }
}

/** The noise of rounding a tensor to uint8 with one scale for all samples. */
class StaticNoise {
  private min = 0;
  private max = 0;
  /** Σ g² over the values that are not zero. A zero has an exact code. */
  private power = 0;

  add({ data: values }: FloatTensor, { data: slopes }: FloatTensor): void {
    let { min, max, power } = this;
    for (let at = 0; at < values.length; at++) {
      const value = values[at];
      if (value < min) min = value;
      if (value > max) max = value;
      if (value !== 0) power += slopes[at] * slopes[at];
    }
    Object.assign(this, { min, max, power });
  }

  get noise(): number {
    return (this.power * ((this.max - this.min) / 255) ** 2) / 12;
  }
}

/** A Conv that reads `input` [batch, channels, ...]. It runs on one of `kernels`, and may answer for rounding its output. */
export class ConvGroup implements LayerGroup {
  readonly values: string[];
  readonly gradients: string[];
  private readonly powers: WeightPowers;
  /** One for each of `values`. */
  private readonly rounded: StaticNoise[];
  private results = 0;

  constructor(
    input: string,
    layer: LinearLayer,
    private readonly kernels: readonly KernelName[],
    roundsOutput: boolean,
  ) {
    this.gradients = [input, layer.node.outputs[0]];
    this.values = roundsOutput ? this.gradients : [input];
    this.rounded = this.values.map(() => new StaticNoise());
    this.powers = new WeightPowers(layer);
  }

  add(sample: GradientSample): void {
    const { powers } = this;
    for (const [at, name] of this.values.entries())
      this.rounded[at].add(read(sample.values, name), read(sample.gradients, name));
    const [values, gradient] = [read(sample.values, this.values[0]), read(sample.gradients, this.gradients[1])];
    const addPlanes = (sums: Float64Array, tensor: FloatTensor, weight: number): void => {
      const size = elementCount(tensor.dims.slice(2));
      for (let plane = 0; plane * size < tensor.data.length; plane++)
        sums[plane % sums.length] += weight * energyOf(rowOf(tensor, plane, size));
    };
    // A sample counts by its gradient's energy, because a normalization gives the quiet ones the steepest gradients.
    const energy = energyOf(gradient.data);
    addPlanes(powers.inputs, values, energy / elementCount(values.dims.slice(2)));
    addPlanes(powers.outputs, gradient, 1);
    powers.total += energy * values.dims[0];
    this.results = gradient.data.length;
  }

  costs(shares: Shares): GroupCosts {
    const { powers, results } = this;
    const noiseOf = powers.noise(shares);
    const activations = this.rounded.reduce((sum, { noise }) => sum + noise, 0);
    const options = optionsFor(this.kernels).map((option) => ({
      ...option,
      bytes: powers.bytes(option.format) + (option.kernel === "float" ? 0 : NODE_BYTES.qdq),
      noise: noiseOf(option.format) + (option.kernel === "float" ? 0 : activations),
    }));
    const workload = { kind: "conv", macs: results * powers.depth, results } as const;
    return { layers: [powers.layer.node.name], workload, options };
  }
}
