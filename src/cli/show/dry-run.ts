import { counted } from "../../common/words.js";
import { showParams } from "../../report/recipe.js";
import type { DryRun } from "../../search/dry-run.js";
import { shortPath, table } from "../print.js";

export function showDryRun({ study, layers, space_size, stages, first_trial, rules, output_dir }: DryRun): string {
  const size = space_size === null ? "with continuous ranges" : counted(BigInt(space_size), "configuration");
  const plan = stages.map(({ name, trials }) => `${name}: ${trials === null ? "as needed" : counted(trials, "trial")}`);
  const facts = [
    ["model", `${shortPath(study.model)}, ${counted(layers, "layer")}`],
    [
      "data",
      `${study.samples.calibration} calibration and ${study.samples.evaluation} evaluation samples, in batches of ${study.batch_size}`,
    ],
    ["score", `${study.metric.direction} ${study.metric.name}`],
    ["space", study.own_schemes ? "the schemes built in for this goal" : `${study.preset ?? "your own"}, ${size}`],
    ["stages", `${plan.join("; ")}; ${study.own_schemes ? "" : `by ${study.sampler}, `}${study.n_jobs} at a time`],
    ["output", shortPath(output_dir)],
  ];
  return [
    table(facts),
    ...(first_trial ? ["", "First trial:", ...showParams(first_trial)] : []),
    ...rules.flatMap(({ key, pattern, layers: matched }) => [
      "",
      `${key} "${pattern}" matches ${counted(matched.length, "node")}:`,
      ...matched.map((name) => `  ${name}`),
    ]),
    "",
    "Nothing was run or written.",
  ].join("\n");
}
