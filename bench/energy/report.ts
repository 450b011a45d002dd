// The energy results as a table.
import { formatNumber, markdownTable } from '../report.js';
import type { Curve, EnergyResults, Point } from './sweep.js';

export const sizeName = (bytes: number): string =>
  bytes % 2 ** 30 === 0 ? `${bytes / 2 ** 30}G` : `${bytes / 2 ** 20}M`;

export const rowOf = ({ ageing, flashBytes }: Curve, point: Point): string[] => [
  ageing,
  flashBytes > 0 ? sizeName(flashBytes) : 'none',
  String(point.idleSeconds),
  String(point.maxAwakePercent),
  `${Math.abs(point.savedPercent) < 0.05 ? '0.0' : point.savedPercent.toFixed(1)}%`,
  `${point.waitedPercent.toFixed(3)}%`,
  `${formatNumber(point.p999Ms)} ms`,
  formatNumber(point.spinUps),
];

export const captionOf = ({ plan }: EnergyResults): string =>
  `Modelled: ${plan.disks} disks, ${formatNumber(plan.shape.accesses)} accesses in ` +
  `${formatNumber(plan.shape.seconds / 3600)} h, cache=${sizeName(plan.cacheBytes)}, ` +
  `spinups=${plan.spinUpsPerDay}`;

export function energyReport(results: EnergyResults): string {
  const header = ['ageing', 'flash', 'idle', 'max_awake', 'energy saved', 'waited', 'p99.9', 'spin-ups'];
  const rows = results.curves.flatMap((curve) => curve.points.map((point) => rowOf(curve, point)));
  return `${results.command}\n${captionOf(results)}\n\n${markdownTable(header, rows)}`;
}
