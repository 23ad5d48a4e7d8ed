import { showNumber } from "../../util/words.js";
import type { Parameter } from "../insight/parameters.js";
import { extent, median, scatter, thin } from "../insight/statistics.js";
import { type ScoredTrial, type StudyView, showScore } from "../insight/study-view.js";
import type { Chart } from "../page/blocks.js";
import { COLORS } from "../page/style.js";
import { dotOf, dots, isBest, type Layer, sampleNote, scaleOf, scoreChannel, TOOLTIP, ticksOf } from "./marks.js";

const MOST_DOTS = 400;
/** About as many characters as fit side by side under a slice. */
const LABEL_ROOM = 44;
const QUANTITY = { field: "x", type: "quantitative", title: null } as const;

/** Each choice has a unit of the axis, with its median and its name. */
function choiceMarks(
  study: StudyView,
  trials: readonly ScoredTrial[],
  { choices, values }: Parameter & { kind: "choice" },
): Layer[] {
  const rows = choices.map((choice, at) => {
    const scores = trials.filter((_, row) => values[row] === choice).map(({ value }) => value);
    const middle = median(scores);
    const tip = `${choice}\nmedian: ${showScore(middle, study.metric.unit)}\ntrials: ${scores.length}`;
    return { choice, x: at, from: at - 0.36, to: at + 0.36, y: study.axis.place(middle), tip };
  });
  const slanted = Math.max(...choices.map(({ length }) => length + 1)) * choices.length > LABEL_ROOM;
  const slant = slanted ? ({ angle: -30, align: "right", limit: 100 } as const) : {};
  return [
    {
      data: { values: rows },
      mark: { type: "rule", color: COLORS.ink, strokeWidth: 2, opacity: 0.6 },
      encoding: { x: { ...QUANTITY, field: "from" }, x2: { field: "to" }, y: scoreChannel(study, 4), ...TOOLTIP },
    },
    {
      data: { values: rows },
      mark: { type: "text", y: "height", dy: 14, opacity: 0.75, ...slant },
      encoding: { x: QUANTITY, text: { field: "choice" }, ...TOOLTIP },
    },
  ];
}

/** The score against one parameter, in the trials where it is active. */
export function sliceChart(study: StudyView, trials: readonly ScoredTrial[], parameter: Parameter): Chart {
  const { name, values } = parameter;
  const active = [...trials.keys()].filter((row) => values[row] !== undefined);
  const shown = thin(active, MOST_DOTS, (row) => isBest(study, trials[row]));
  const rows = shown.map((row, at) => {
    const value = values[row] as string | number;
    const detail = `${name}: ${typeof value === "number" ? showNumber(value) : value}`;
    if (parameter.kind === "number") return dotOf(study, trials[row], value as number, detail);
    const jitter = 0.56 * (scatter(at + 1) - 0.5);
    return dotOf(study, trials[row], parameter.choices.indexOf(value as string) + jitter, detail);
  });
  const x =
    parameter.kind === "choice"
      ? { ...QUANTITY, axis: null, scale: { domain: [-0.5, parameter.choices.length - 0.5], nice: false } }
      : ({
          ...QUANTITY,
          axis: { ...ticksOf(parameter.log, extent(active.map((row) => values[row] as number)), 4), grid: false },
          scale: { ...scaleOf(parameter.log), nice: false, padding: 10 },
        } as const);
  const layer = [
    dots(study, rows, x, { small: true }),
    ...(parameter.kind === "choice" ? choiceMarks(study, trials, parameter) : []),
  ];

  const condition = active.length < trials.length ? `Active in ${active.length} of ${trials.length} trials.` : "";
  return {
    kind: "chart",
    id: `slice-${name.replace(/[^\w.]+/g, "-").slice(0, 80)}`,
    title: name,
    caption: (condition + sampleNote(shown, active)).trim(),
    span: "third",
    spec: { height: 160, layer },
  };
}
