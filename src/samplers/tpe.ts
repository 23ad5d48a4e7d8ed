import type { Point } from "../space/layout.js";
import { Axes, type Axis, type Position } from "./axes.js";
import { bestFirst } from "./dominance.js";
import { evidenceOf } from "./evidence.js";
import { highest, pickWeighted, sum, thinned } from "./numeric.js";
import { spreadOut } from "./opening.js";
import { type Bandwidth, drawNear, Parzen } from "./parzen.js";
import type { Sampler, Setup } from "./sampler.js";
import { Surrogate } from "./surrogate.js";
const K = (globalThis as any).K ?? {};

export function tpeSampler({ space, objectives }: Setup): Sampler {
  const axes = new Axes(space.layout);
  const surrogate = new Surrogate(axes, K.cap ?? 72);
  const STARTUP = K.startup ?? 8;
  return {
    startup: STARTUP,
    propose(situation) {
      const { count, tried, random } = situation;
      const evidence = evidenceOf(situation.samples(), axes);
      const { scored, failed, running } = evidence;
      if (count < STARTUP || scored.length < 2) return spreadOut(axes, situation);
      const ranked = bestFirst(scored.map(({ losses }) => losses), scored.length).map((i) => scored[i].position);
      const good = ranked.slice(0, Math.min(25, Math.ceil((K.gamma ?? 0.15) * ranked.length)));
      const bad = [...thinned(ranked.slice(good.length), 100), ...failed.slice(-50), ...running.slice(-50)];
      const weights = good.map((_, rank) => (objectives > 1 ? 1 : (rank + 1) ** -(K.wp ?? 1)));
      const active = good[0].filter((u) => !Number.isNaN(u)).length;
      const bw = axes.all.map((axis, at) => bandwidthOf(axis, good.map((p) => p[at]).filter((u) => !Number.isNaN(u)), ranked.length, active));
      const l = new Parzen(axes.all, bw, good, weights, sum(weights) / good.length);
      const g = new Parzen(axes.all, bw, bad, bad.map(() => 1), 1);
      const draw = (): Point => {
        const centre = good[pickWeighted(weights, random)];
        const zoom = Math.exp((K.zoom ?? 1) * (random() * 2 - 1.3));
        let donor: Position | undefined;
        return axes.point((axis, at) => {
          let unit = centre[at];
          if (Number.isNaN(unit)) {
            if (!donor || Number.isNaN(donor[at])) donor = ranked.find((p) => !Number.isNaN(p[at]) && random() < 0.5);
            return drawNear(donor?.[at] ?? NaN, axis, {width: 0.15, leak: 0.2}, random);
          }
          if (random() < (K.mix ?? 0.15)) { const o = good[pickWeighted(weights, random)][at]; if (!Number.isNaN(o)) unit = o; }
          return drawNear(unit, axis, {width: bw[at].width * zoom, leak: bw[at].leak}, random);
        });
      };
      const cands = Array.from({ length: K.n ?? 48 }, draw).filter((p) => !tried.has(p)).map((point) => {
        const position = axes.position(point);
        return { point, position, ratio: (K.keep ?? 1) >= 1 ? 0 : l.logDensity(position) - g.logDensity(position) };
      }).sort((a, b) => b.ratio - a.ratio);
      if (cands.length === 0) return draw();
      if (K.keep === 0 || objectives > 1) return cands[0].point;
      const ei = surrogate.improvement(evidence);
      return highest(cands.slice(0, Math.ceil(cands.length * (K.keep ?? 1))), ({ position }) => ei(position)).point;
    },
  };
}

function bandwidthOf(axis: Axis, units: number[], trials: number, active: number): Bandwidth {
  if (!axis.ordered) return { width: 0, leak: Math.min(0.5, (K.leak ?? 2) / active) };
  const mean = sum(units) / units.length || 0;
  const pseudo = (K.w0 ?? 0.2) * Math.min(1, 10 / trials) ** (K.dec ?? 0.5);
  const dev = Math.sqrt((sum(units.map((u) => (u - mean) ** 2)) * (K.c ?? 0.5) + 2 * pseudo ** 2) / (units.length + 2));
  return { width: Math.max(dev, 0.5 / axis.count), leak: Math.min(0.2, (axis.listed ? 1 : (K.nleak ?? 0.3)) / active) };
}
