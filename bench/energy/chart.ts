// Energy saved against two measures of the tail, side by side. Each point is one setting of `idle` and `max_awake`.
import { colours, element, line, picture, text } from '../svg.js';
import { captionOf, sizeName } from './report.js';
import type { Curve, EnergyResults, Point } from './sweep.js';

const [width, height] = [920, 470];
const plot = { top: 70, bottom: 360, width: 380 };
const savedStep = 5;
const unhurtGoalPercent = 0.1;
const paperSavedPercent = 12;

interface Panel {
  readonly left: number;
  readonly title: string;
  readonly ticks: readonly number[];
  valueOf(point: Point): number;
  /** Where a value lies, from 0 to 1. */
  shareOf(value: number): number;
}

const dashesOf = ({ flashBytes }: Curve): string => (flashBytes > 0 ? 'none' : '5 4');

function panelsFor(points: readonly Point[]): Panel[] {
  const tenths = Math.max(2, Math.ceil(10 * Math.max(...points.map(({ waitedPercent }) => waitedPercent))));
  const tenthsPerTick = Math.ceil(tenths / 8);
  return [
    {
      left: 60,
      title: 'accesses that waited for a spin-up, %',
      ticks: Array.from({ length: Math.floor(tenths / tenthsPerTick) + 1 }, (_, nth) => (nth * tenthsPerTick) / 10),
      valueOf: (point) => point.waitedPercent,
      shareOf: (percent) => (10 * percent) / tenths,
    },
    {
      left: 510,
      title: 'latency at the 99.9th percentile, ms',
      ticks: [1, 10, 100, 1000, 10_000],
      valueOf: (point) => point.p999Ms,
      shareOf: (ms) => Math.min(1, Math.log10(Math.max(1, ms)) / 4),
    },
  ];
}

export function energyChart(results: EnergyResults): string {
  const { curves, plan } = results;
  const points = curves.flatMap((curve) => curve.points);
  const steps = Math.ceil(Math.max(paperSavedPercent, ...points.map((point) => point.savedPercent)) / savedStep);
  const yOf = (saved: number): number => plot.bottom - (saved / (steps * savedStep)) * (plot.bottom - plot.top);
  const xOf = (panel: Panel, value: number): number => panel.left + panel.shareOf(value) * plot.width;
  const colourOf = (curve: Curve): string => colours.series[plan.ageings.indexOf(curve.ageing)];
  const panels = panelsFor(points);
  const middle = { 'text-anchor': 'middle' };

  const axes = panels.flatMap((panel) => [
    ...Array.from({ length: steps + 1 }, (_, nth) => nth * savedStep).flatMap((saved) => [
      line(panel.left, yOf(saved), panel.left + plot.width, yOf(saved), colours.grid),
      text(panel.left - 6, yOf(saved) + 4, `${saved}%`, { 'text-anchor': 'end' }),
    ]),
    ...panel.ticks.flatMap((tick) => [
      line(xOf(panel, tick), plot.top, xOf(panel, tick), plot.bottom, colours.grid),
      text(xOf(panel, tick), plot.bottom + 16, tick.toLocaleString('en-US'), middle),
    ]),
    text(panel.left + plot.width / 2, plot.bottom + 36, panel.title, middle),
  ]);

  const [goalX, paperY] = [xOf(panels[0], unhurtGoalPercent), yOf(paperSavedPercent)];
  const goal = [
    line(goalX, plot.top, goalX, plot.bottom, colours.ink),
    text(goalX - 5, plot.top + 14, '99.9% unhurt', { 'text-anchor': 'end' }),
    element('rect', { x: goalX - 4, y: paperY - 4, width: 8, height: 8 }),
    text(goalX - 8, paperY - 6, 'the paper', { 'text-anchor': 'end' }),
  ];

  const drawn = panels.flatMap((panel) =>
    curves.flatMap((curve) => {
      const stroke = colourOf(curve);
      const places = curve.points
        .toSorted((a, b) => a.waitedPercent - b.waitedPercent)
        .map((point) => [xOf(panel, panel.valueOf(point)), yOf(point.savedPercent)]);
      const path = places.map((place) => place.map((pixel) => pixel.toFixed(1)).join(',')).join(' ');
      return [
        element('polyline', { points: path, fill: 'none', stroke, 'stroke-dasharray': dashesOf(curve) }),
        ...places.map(([cx, cy]) =>
          element('circle', { cx, cy, r: 3, stroke, fill: curve.flashBytes ? stroke : '#fff' }),
        ),
      ];
    }),
  );

  const legend = curves.flatMap((curve, nth) => {
    const rows = plan.flashSizes.length;
    const [x, y] = [60 + 280 * Math.floor(nth / rows), plot.bottom + 64 + 18 * (nth % rows)];
    const caches = curve.flashBytes > 0 ? `${sizeName(curve.flashBytes)} of flash` : 'RAM only';
    return [
      line(x, y - 4, x + 28, y - 4, colourOf(curve), { 'stroke-width': 2, 'stroke-dasharray': dashesOf(curve) }),
      text(x + 36, y, `ageing ${curve.ageing}, ${caches}`),
    ];
  });

  const caption = text(
    16,
    46,
    `${captionOf(results)}; idle=${plan.idles.join(', ')}; max_awake=${plan.maxAwakePercents.join(', ')}`,
  );
  return picture(width, height, 'Disk energy saved against tail latency', [
    caption,
    ...axes,
    ...goal,
    ...drawn,
    ...legend,
  ]);
}
