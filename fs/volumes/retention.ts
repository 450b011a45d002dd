// When a schedule takes a snapshot, and which it keeps. Periods go by UTC, like the names.
import { dayMs } from '../../layout/base/host.js';
import { Period, Keep, periods } from '../records/volume.js';

const minuteMs = 60_000;
/** 1970 began on a Thursday. */
const daysSinceMonday = 3;

const numberIn: Record<Period, (wallMs: number) => number> = {
  minutely: (ms) => Math.floor(ms / minuteMs),
  hourly: (ms) => Math.floor(ms / (60 * minuteMs)),
  daily: (ms) => Math.floor(ms / dayMs),
  weekly: (ms) => Math.floor((ms / dayMs + daysSinceMonday) / 7),
  monthly: (ms) => 12 * new Date(ms).getUTCFullYear() + new Date(ms).getUTCMonth(),
  yearly: (ms) => new Date(ms).getUTCFullYear(),
};

export const isScheduled = (keep: Keep): boolean => periods.some((period) => keep[period]);

/** Whether one of the periods has begun between the two times. */
export const isDue = (keep: Keep, sinceMs: number, nowMs: number): boolean =>
  periods.some((period) => keep[period] && numberIn[period](sinceMs) !== numberIn[period](nowMs));

/**
 * Each rule keeps the last snapshot of each of the latest periods that have one. So only a new snapshot can make an old
 * one go, and neither a year's rest nor a wrong clock loses any. `snapshots` has the oldest first.
 */
export function surplusOf<T extends { wallMs: number }>(keep: Keep, snapshots: readonly T[]): T[] {
  const kept = new Set<T>();
  for (const period of periods) {
    const seen = new Set<number>();
    for (const snapshot of snapshots.toReversed()) {
      const number = numberIn[period](snapshot.wallMs);
      if (!seen.has(number) && seen.add(number).size <= (keep[period] ?? 0)) kept.add(snapshot);
    }
  }
  return isScheduled(keep) ? snapshots.filter((it) => !kept.has(it)) : [];
}
