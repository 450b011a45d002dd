// Which log takes a record, which takes a swap, and which are drained, as pure functions.
import { blockBytes } from '../../layout/disk/disk.js';
import type { Areas, Log } from '../../layout/pool/areas.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { DailyWindow } from '../api/options.js';
import { maxBlobDataBytes } from '../format/blob.js';
import { maxRecordBytes } from '../format/record.js';

/** A log this full is swapped if the arm keeps returning to it. */
export const swapShare = 0.8;

export const roomIn = (log: Log, logBytes: number): number => (log.resetting ? 0 : logBytes - log.cursor);

export function nearestLog(logs: readonly Log[], arm: number, usable: (log: Log) => boolean): Log | undefined {
  let nearest: Log | undefined;
  let least = Infinity;
  for (const log of logs) {
    const distance = Math.abs(log.start + log.cursor - arm);
    if (distance >= least || !usable(log)) continue;
    nearest = log;
    least = distance;
  }
  return nearest;
}

/** The empty log that lies farthest from the arm. */
export function coldestLog(logs: readonly Log[], arm: number, usable: (log: Log) => boolean): Log | undefined {
  const empty = logs.filter((log) => log.cursor === 0 && usable(log));
  return empty.sort((a, b) => Math.abs(b.start - arm) - Math.abs(a.start - arm))[0];
}

/** The best first: most room for least copying. Logs that hold O_DUR data count only `withODur`. */
export function logsToDrain({ logs, live }: Pick<Areas, 'logs' | 'live'>, withODur: boolean): Log[] {
  const gain = (log: Log): number => log.cursor - live[log.area] / 2;
  return logs
    .filter((log) => live[log.area] > 0 && (withODur || log.oDurBytes === 0))
    .sort((a, b) => gain(b) - gain(a));
}

/** The largest blob and the largest ARU are these parts of a log, so that one which is half full still takes them. */
const blobsPerLog = 4;
const arusPerLog = 2;

export const maxLoggedBlobBytesOf = ({ head }: Chain): number =>
  Math.min(maxBlobDataBytes, head.geometry.logBytes / blobsPerLog);

export const maxAruDataBytesOf = ({ links }: Chain): number =>
  Math.min(maxRecordBytes, ...links.map((link) => link.geometry.logBytes)) / arusPerLog;

export function isWithin({ fromMinute, toMinute }: DailyWindow, minute: number): boolean {
  return fromMinute < toMinute ? minute >= fromMinute && minute < toMinute : minute >= fromMinute || minute < toMinute;
}

const minutesPerDay = 24 * 60;

export const minutesInto = ({ fromMinute }: DailyWindow, minute: number): number =>
  (minute - fromMinute + minutesPerDay) % minutesPerDay;

export function minuteOfDay(wallMs: number): number {
  const time = new Date(wallMs);
  return time.getHours() * 60 + time.getMinutes();
}

/** Logs with less room than this are drained, whatever the time. */
export const drainBelow = 0.3;

/**
 * The largest write to log, given the share of the logs that waits to be drained. Once that is half of what they can
 * keep, and at a pace that would not last until the window, it falls toward one block (Manylogs, section VI).
 */
export function loggedBytesFor(
  wantedBytes: number,
  undrainedShare: number,
  window: DailyWindow,
  minute: number,
): number {
  const since = (at: number): number => (at - window.toMinute + minutesPerDay) % minutesPerDay;
  const spent = undrainedShare / (1 - drainBelow);
  if (isWithin(window, minute) || spent <= Math.max(1 / 2, since(minute) / since(window.fromMinute)))
    return wantedBytes;
  return Math.min(wantedBytes, Math.max(blockBytes, wantedBytes * (2 * Math.max(0, 1 - spent)) ** 2));
}
