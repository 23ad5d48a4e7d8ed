import type { Chart } from "../blocks.js";
import type { Importance } from "../insight/importance.js";
import { TOOLTIP } from "./marks.js";

const MOST_BARS = 12;
/** An R² below which the forest has learnt little. */
const WEAK_FIT = 0.3;

function showPercent(share: number): string {
  return share > 0 && share < 0.005 ? "<1%" : `${Math.round(100 * share)}%`;
}

export function importanceChart({ parameters, fit }: Importance): Chart {
  const values = parameters.slice(0, MOST_BARS).map(({ name, share, active }) => ({
    name,
    share,
    label: showPercent(share),
    tip: `${name}\nimportance: ${showPercent(share)}${active < 1 ? `\nactive in ${showPercent(active)} of the trials` : ""}`,
  }));
  const trust =
    fit < WEAK_FIT
      ? "Its forest predicts unseen trials poorly, so take the order as a hint: more trials would firm it up."
      : `Its forest explains ${showPercent(fit)} of the variance of unseen trials.`;
  return {
    kind: "chart",
    id: "importance",
    title: "Parameter importance",
    caption: `Each parameter's share of the main effects on the score, by fANOVA. ${trust}`,
    span: "half",
    spec: {
      height: 24 * values.length,
      data: { values },
      encoding: {
        y: { field: "name", type: "nominal", sort: null, title: null, scale: { paddingInner: 0.3 } },
        x: { field: "share", type: "quantitative", axis: null, scale: { domain: [0, 1.15 * values[0].share] } },
        ...TOOLTIP,
      },
      layer: [
        { mark: { type: "bar", cornerRadiusEnd: 3 } },
        { mark: { type: "text", align: "left", dx: 6 }, encoding: { text: { field: "label" } } },
      ],
    },
  };
}
