import type { Cpu } from "../../common/machine.js";
import { counted } from "../../common/words.js";
import type { Coverage } from "../../quantize/coverage.js";
import type { TrialRecord } from "../../store/store.js";
import { detailsOf, type Measures, type Setup } from "./notes.js";
import type { BestModel } from "./summary.js";

/** Timings this close are the same, as far as a few hundred milliseconds of measuring can tell. */
const TIMING_NOISE = 1.02;
/** In dB: the error is then a third of the size of the outputs themselves. */
const RUINED = 10;

/** What someone about to deploy a quantized model should know. `cpu` is where it was scored. */
export function coverageCautions({ overflow_layers, simulated_formats }: Coverage, cpu?: Cpu): string[] {
  const cautions: string[] = [];
  if (overflow_layers.length > 0) {
    const here = cpu?.exact_int8 ? " It was scored on a CPU where they do not." : "";
    cautions.push(
      `The model's results depend on the CPU: the int8 sums of ${counted(overflow_layers.length, "layer")} can overflow ` +
        `on x86 without VNNI.${here} With weight_params.reduce_range: pairs, they cannot.`,
    );
  }
  if (simulated_formats.length > 0) {
    cautions.push(
      `${simulated_formats.join(" and ")}: a simulation. ONNX has no such type to compute in, so plain operators ` +
        "imitate its rounding; the score holds, but latency and size are not those of real hardware.",
    );
  }
  return cautions;
}

function mixedMachines(trials: readonly TrialRecord[]): string[] {
  const machines = trials.flatMap((trial) => detailsOf(trial).machine ?? []);
  const kinds = new Set(machines.map(({ cpu, runtime }) => `${cpu.model} (${runtime})`));
  if (kinds.size < 2) return [];
  return [`Trials ran on different CPUs or runtimes, so their scores may differ slightly: ${[...kinds].join("; ")}.`];
}

export function cautionsAbout(
  best: BestModel | null,
  float: Measures,
  setup: Setup,
  trials: readonly TrialRecord[],
): string[] {
  const cautions = mixedMachines(trials);
  if (!best?.coverage) return cautions;
  const winner = trials.find(({ number }) => number === best.number);
  cautions.push(...coverageCautions(best.coverage, ((winner && detailsOf(winner).machine) ?? setup.machine).cpu));
  if (best.metrics.sqnr < RUINED) {
    cautions.push(
      `Even the best model's outputs are far from the float ones: ${best.metrics.sqnr.toFixed(1)} dB of SQNR. Check that ` +
        "the calibration data is like the evaluation data; `quantsearch analyze` shows the layers that lose most.",
    );
  }
  if (best.size_bytes > float.size_bytes) {
    cautions.push(
      `The best model is larger than the float one: ${(best.size_bytes / float.size_bytes).toFixed(2)}× its size.`,
    );
  }
  if (best.latency_ms && float.latency_ms && best.latency_ms > float.latency_ms * TIMING_NOISE) {
    cautions.push(
      `The best model is slower than the float one on this CPU: ${(best.latency_ms / float.latency_ms).toFixed(2)}× ` +
        "its latency. To search for speed, use --max-drop with --optimize latency.",
    );
  }
  return cautions;
}
