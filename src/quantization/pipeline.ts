// The steps that turn a float model and one set of parameters into a quantized model:
//
//   prepare    passes/        rewrite the float graph into a standard form
//   equalize   algorithms/    cross-layer equalization
//   smooth     algorithms/    SmoothQuant, channel balancing and AWQ's scales
//   observe    statistics/    a histogram of each activation
//   plan       planning/      kernels, placement, ranges, rounded weights
//   finetune   algorithms/    GPTQ, AWQ's clipping, AdaRound, AdaQuant, bias correction
//   lower      lowering/      ONNX nodes
//
// Each step is pure, and its result is cached under the parameters that it depends on.

import type { Dataset } from "../data/core/dataset.js";
import { attachWeights, detachWeights } from "../onnx/file-backed.js";
import type { Model } from "../onnx/graph.js";
import { requirementsOf } from "../onnx/opsets/oldest-runtime.js";
import { createSession, type Session, type Tensors } from "../runtime/session.js";
import type { Control } from "../util/control.js";
import { InputError } from "../util/errors.js";
import { type StepCache, shardsOf } from "../util/step-cache.js";
import { awqDivisors } from "./algorithms/awq-scales.js";
import { equalize } from "./algorithms/cle.js";
import { chooseDivisors, divideChannels } from "./algorithms/equalize-noise.js";
import { refinePlan } from "./algorithms/finetune.js";
import type { HessianSource } from "./algorithms/hessians/hessians.js";
import { withHessians } from "./algorithms/hessians/hessians.js";
import type { SmoothingSite } from "./algorithms/smoothquant.js";
import { foldsPastReshapes, smooth, smoothingSites } from "./algorithms/smoothquant.js";
import { assignSchemes } from "./config/layer-rules.js";
import type { Finetune, Params } from "./config/params.js";
import { finetuneOf } from "./config/scheme.js";
import { effectiveKeyOf } from "./effective-key.js";
import { fewSamples, GRADIENT_BATCH } from "./gradients/few-samples.js";
import type { GradientOptions } from "./gradients/output-gradients.js";
import { measureRanges } from "./gradients/range-sensitivity.js";
import { DEFAULT_BACKEND, lowerModel } from "./lowering/lower.js";
import { Network } from "./ops/network.js";
import { type Cause, type Uninformative, uninformativeTensors, unvariedInputs } from "./ops/uninformative.js";
import { prepareModel } from "./passes/prepare.js";
import type { Histograms } from "./planning/activations.js";
import { type Coverage, coverageOf } from "./planning/coverage.js";
import { type Plan, planQuantization } from "./planning/plan.js";
import type { ChannelRanges } from "./statistics/observers.js";
import { channelObserver, histogramObserver, type Observer, resultsOf } from "./statistics/observers.js";

export interface QuantizerInputs {
  /** Identifies the model, the calibration data, its batching and the runtime. It is part of every cache key. */
  identity: unknown;
  loadModel(): Model;
  /** The file in which `loadModel` leaves the weights, if it does. */
  modelPath?: string;
  /** One batch for the model as it was loaded, if there is any data. */
  sample(): Tensors | undefined;
  /** Opens the first `limit` calibration samples. */
  openCalibration?: (limit?: number, batchSize?: number) => Dataset;
  seed: number;
  runtime: string;
  cache: StepCache;
  scratch: string;
}

export interface Quantized {
  model: Model;
  plan: Plan;
  coverage: Coverage;
  warnings: string[];
}

/** The per-layer rules that set `smooth_alpha`. */
function alphaRules({ layer_type_config, specific_layer_config }: Params): [string, number | null][] {
  const rules = [layer_type_config, specific_layer_config].flatMap((config) => Object.entries(config ?? {}));
  return rules.flatMap(([pattern, { smooth_alpha: alpha }]) => (alpha === undefined ? [] : [[pattern, alpha]]));
}

/** The parameters that each step depends on, its predecessors' included: these are the cache keys. */
function keysOf(params: Params): Record<"prepare" | "equalize" | "smooth" | "observe", unknown[]> {
  const prepare = [params.OptimizeModel ?? true];
  const sweeps = params.cle_algo ? (params.cle_params?.cle_steps ?? -1) : 0;
  const equalized = [...prepare, params.cle_algo === "output_error" ? [params.cle_algo, params.calib_size] : sweeps];
  const smoothed = [
    ...equalized,
    params.smooth_alpha ?? null,
    params.balance_channels ?? null,
    params.calib_size ?? null,
    ...alphaRules(params),
    ...(typeof params.smooth_alpha === "number" || alphaRules(params).length > 0 ? [foldsPastReshapes(params)] : []),
    // AWQ's scales depend on every layer's weight scheme.
    ...(params.algorithms === "awq" ? [params] : []),
  ];
  return { prepare, equalize: equalized, smooth: smoothed, observe: smoothed };
}

/** The sites with empty ranges, which saves a pass over the data when only AWQ scales them. */
function unmeasuredSites(network: Network): { sites: SmoothingSite[]; ranges: ChannelRanges[] } {
  const sites = smoothingSites(network);
  return { sites, ranges: sites.map(() => ({ min: new Float32Array(), max: new Float32Array() })) };
}

/** Builds quantized models from one float model. Steps that trials have in common are computed once. */
export class Quantizer {
  constructor(private readonly inputs: QuantizerInputs) {}

  async quantize(params: Params, control: Control): Promise<Quantized> {
    const prepared = await this.prepared(params, control);
    const nearest = await this.plan(params, control);
    const plan = await refinePlan(nearest, await this.hessianSource(params, control));
    const model = lowerModel(plan);
    const coverage = { ...coverageOf(plan), requires: requirementsOf(model) };
    return { model, plan, coverage, warnings: [...prepared.warnings, ...plan.warnings] };
  }

  /** Parameters with equal keys build the same bytes from this model. It takes no pass over data or weights. */
  async effectiveKey(params: Params, control: Control): Promise<string> {
    const { network } = await this.prepared(params, control);
    return effectiveKeyOf(network, params, DEFAULT_BACKEND, () => {
      const data = this.calibration(params);
      data.close();
      return data.samples;
    });
  }

  async plan(params: Params, control: Control): Promise<Plan> {
    if (params.mixed_precision) {
      throw new InputError(
        "mixed_precision: only a search can choose for each layer. Use the best_params.json that it writes.",
      );
    }
    const network = await this.smoothed(params, control);
    const observe = (): Promise<Histograms> => this.statistics(network, params, control);
    return planQuantization(network, params, DEFAULT_BACKEND, observe, await this.unvaried(params));
  }

  /** The model's inputs that are empty or constant on the calibration data, if there is any. */
  private async unvaried(params: Params): Promise<Cause[]> {
    const { cache, identity, openCalibration } = this.inputs;
    if (!openCalibration) return [];
    return cache.remember("unvaried", [identity, params.calib_size ?? null], async () => {
      const data = this.calibration(params);
      try {
        return unvariedInputs(data);
      } finally {
        data.close();
      }
    });
  }

  /** The tensors of `network` that such inputs leave unknown. It takes no run of the model. */
  async uninformative(network: Network, params: Params): Promise<Uninformative> {
    return uninformativeTensors(network, await this.unvaried(params));
  }

  /** The histograms, with each tensor's effect on the output if a scheme calibrates by that. */
  private async statistics(network: Network, params: Params, control: Control): Promise<Histograms> {
    const { cache, identity } = this.inputs;
    const histograms = await this.histograms(params, control);
    const schemes = [...assignSchemes(network.graph, params).values()];
    if (!schemes.some(({ activation }) => activation?.method === "OutputError")) return histograms;
    // Equalization is fitted to the first samples, so those have smaller extremes than new data would.
    const [measured] = await cache.share("sensitivities", [[identity, keysOf(params).observe]], control, () =>
      this.withGradients(network, "last", params, control, (options) => measureRanges(network, histograms, options)),
    );
    return new Map(
      [...histograms].map(([tensor, values]) => [tensor, { ...values, sensitivity: measured.get(tensor) }]),
    );
  }

  /**
   * For each input channel of each layer, by the layer's name: the expected share, from 0 to 1, of the output noise of
   * rounding its weights to nearest that is left after GPTQ with `sequential: false` and these `gptq_params`.
   */
  async conditionalShares(params: Params, control: Control): Promise<Map<string, Float32Array>> {
    const { options } = finetuneOf({ ...params, algorithms: "gptq" }) as Finetune & { method: "gptq" };
    return withHessians(await this.hessianSource(params, control), options, (hessians) => hessians.prepare());
  }

  private async hessianSource(params: Params, control: Control): Promise<HessianSource> {
    const { identity, cache, seed, runtime, scratch } = this.inputs;
    const { network } = await this.prepared(params, control);
    const key = [identity, keysOf(params).prepare, params.calib_size ?? null];
    const data = (limit?: number, batchSize?: number): Dataset => this.calibration(params, limit, batchSize);
    return { network, key, data, cache, seed, runtime, scratch, control };
  }

  prepared(params: Params, control: Control): Promise<{ network: Network; warnings: string[] }> {
    const { cache, identity, loadModel, modelPath, sample, runtime } = this.inputs;
    const key = keysOf(params).prepare;
    return cache.remember("prepare", [identity, key], async () => {
      const weightsPath = cache.fileOf("prepared", [identity, key]);
      const [{ model, tensors, warnings }] = await cache.share("prepared", [[identity, key]], control, async () => {
        const options = { optimize: params.OptimizeModel ?? true, sample: sample(), runtime };
        const prepared = await prepareModel(loadModel(), options);
        return { ...prepared, model: detachWeights(prepared.model, weightsPath) };
      });
      return { network: new Network(attachWeights(model, weightsPath, modelPath), tensors), warnings };
    });
  }

  histograms(params: Params, control: Control): Promise<Histograms> {
    const key = keysOf(params).observe;
    return this.inputs.cache.remember("histograms", [this.inputs.identity, key], async () => {
      const network = await this.smoothed(params, control);
      const tensors = network.observable();
      if (tensors.length === 0) return new Map();
      const observerFor = (data: Dataset): Observer<Histograms> =>
        histogramObserver(network.model, tensors, (tensor) => network.tensors.get(tensor)?.rank, data.batchCount);
      return this.observe("histograms", key, observerFor, params, control);
    });
  }

  /** The float network before smoothing. */
  async equalized(params: Params, control: Control): Promise<Network> {
    const { network } = await this.prepared(params, control);
    if (!params.cle_algo) return network;
    const { cache, identity } = this.inputs;
    const key = [identity, keysOf(params).equalize];
    return cache.remember("equalize", key, async () => {
      if (params.cle_algo === "cle") {
        const { model, inputDivisors } = equalize(network.model, params.cle_params?.cle_steps ?? -1);
        return new Network(model, network.tensors, undefined, inputDivisors);
      }
      const unknown = await this.uninformative(network, params);
      const [divisors] = await cache.share("divisors", [key], control, () =>
        this.withGradients(network, "first", params, control, (options) => chooseDivisors(network, options, unknown)),
      );
      return divideChannels(network, divisors);
    });
  }

  private async withGradients<Result>(
    network: Network,
    end: "first" | "last",
    params: Params,
    control: Control,
    measure: (options: GradientOptions) => Promise<Result>,
  ): Promise<Result> {
    const data = this.calibration(params, undefined, GRADIENT_BATCH);
    try {
      // The result is cached for all seeds, so it has one of its own.
      return await measure({ data: fewSamples(network, data, end), seed: 0, runtime: this.inputs.runtime, control });
    } finally {
      data.close();
    }
  }

  /** The tensors that smoothing could even out, in the network before smoothing, with each channel's extremes. */
  async channelRanges(params: Params, control: Control): Promise<{ sites: SmoothingSite[]; ranges: ChannelRanges[] }> {
    const { cache, identity } = this.inputs;
    const network = await this.equalized(params, control);
    const sites = smoothingSites(network);
    if (sites.length === 0) return { sites, ranges: [] };
    const key = [keysOf(params).equalize, params.calib_size ?? null];
    const ranges = await cache.remember("channels", [identity, key], () =>
      this.observe("channels", key, () => channelObserver(network.model, sites), params, control),
    );
    return { sites, ranges };
  }

  /** The float network that the scheme is applied to. */
  async smoothed(params: Params, control: Control): Promise<Network> {
    const { cache, identity } = this.inputs;
    const network = await this.equalized(params, control);
    const balance = params.balance_channels ?? undefined;
    const strengths = [balance, params.smooth_alpha, ...alphaRules(params).map(([, alpha]) => alpha)];
    const needsRanges = strengths.some((strength) => typeof strength === "number");
    const finetune = finetuneOf(params);
    const awq = finetune?.method === "awq" && finetune.options.scale_steps > 0 ? finetune.options : undefined;
    if (!needsRanges && !awq) return network;
    return cache.remember("smooth", [identity, keysOf(params).smooth], async () => {
      const { sites, ranges } = needsRanges ? await this.channelRanges(params, control) : unmeasuredSites(network);
      if (sites.length === 0) return network;
      const alphas = new Map(
        [...assignSchemes(network.graph, params)].map(([{ name }, scheme]) => [name, scheme.smoothAlpha]),
      );
      return smooth(network, sites, ranges, {
        uninformative: await this.uninformative(network, params),
        alphaOf: ({ node }) => alphas.get(node.name),
        chosen: awq && (await awqDivisors(network, params, awq, await this.hessianSource(params, control))),
        balance,
        pastReshapes: foldsPastReshapes(params),
      });
    });
  }

  private async observe<Summary>(
    step: string,
    key: unknown,
    observerFor: (data: Dataset) => Observer<Summary>,
    params: Params,
    control: Control,
  ): Promise<Summary> {
    const { cache, identity, runtime } = this.inputs;
    const data = this.calibration(params);
    const observer = observerFor(data);
    let session: Session | undefined;
    const run = async (feeds: Tensors): Promise<Tensors> => {
      session ??= await createSession(observer.model, { runtime, shortLived: true });
      return session.run(observer.feed(feeds));
    };
    try {
      const shards = shardsOf(data.batchCount).map((batches) => ({ identity, key, batches }));
      const parts = await cache.share(step, shards, control, ({ batches }) =>
        observer.summarise(resultsOf(run, data, batches, control)),
      );
      return observer.merge(parts);
    } finally {
      data.close();
      await session?.release();
    }
  }

  /** Opens the calibration samples that `params` allow, or only the first `limit`. The caller closes the dataset. */
  calibration({ calib_size }: Params, limit?: number, batchSize?: number): Dataset {
    const { openCalibration } = this.inputs;
    if (!openCalibration) {
      throw new InputError(
        "this scheme needs calibration data. Give calib_data (--calib), or quantize only the weights with activation: null.",
      );
    }
    const fewest = Math.min(calib_size ?? Infinity, limit ?? Infinity);
    return openCalibration(Number.isFinite(fewest) ? fewest : undefined, batchSize);
  }
}
