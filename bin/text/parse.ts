// Sizes, times and other values, as people type them. Each parser throws a sentence that says what it expects.
import type { DailyWindow } from '../../journal/api/options.js';
import { DozeError } from '../../layout/base/errors.js';

export type Parser<T> = (text: string) => T;

const decimal = String.raw`(\d+(?:\.\d*)?|\.\d+)`;
const sizePattern = new RegExp(`^${decimal} ?(?:([kmgtp])(?:i?b|i)?|b)?$`);
const durationPart = new RegExp(`${decimal} ?([a-z]+) ?`, 'gy');
const sizeUnits = ' kmgtp';
const timeUnits: [RegExp, number][] = [
  [/^ms$/, 0.001],
  [/^(s|secs?|seconds?)$/, 1],
  [/^(m|mins?|minutes?)$/, 60],
  [/^(h|hrs?|hours?)$/, 3600],
  [/^(d|days?)$/, 86400],
];
/** Timers count milliseconds in 31 bits. */
const maxDurationSeconds = 24 * 86400;
const minutesPerDay = 24 * 60;

/** Full-width digits and no-break spaces become their plain forms. */
const plain = (text: string): string => text.normalize('NFKC').trim().toLowerCase();
const expected = (text: string, what: string): DozeError => new DozeError('EINVAL', `"${text}" is not ${what}`);

/** K, KB and KiB all mean 1024, as in mkfs.ext4 and zfs. */
export function parseSize(text: string): number {
  const match = sizePattern.exec(plain(text));
  const bytes = match ? Number(match[1]) * 1024 ** sizeUnits.indexOf(match[2] ?? ' ') : NaN;
  if (!match || (!match[2] && !Number.isInteger(bytes))) throw expected(text, 'a size such as 256K, 4G or 1.5T');
  if (bytes > Number.MAX_SAFE_INTEGER) throw expected(text, 'a size below 8P');
  return Math.floor(bytes);
}

export function parseSeconds(text: string): number {
  const typed = plain(text);
  const withUnit = new RegExp(`^${decimal}$`).test(typed) ? `${typed}s` : typed;
  const parts = [...withUnit.matchAll(durationPart)];
  const secondsIn = (unit: string): number => timeUnits.find(([pattern]) => pattern.test(unit))?.[1] ?? NaN;
  const seconds = parts.reduce((sum, [, count, unit]) => sum + Number(count) * secondsIn(unit), 0);
  if (typed === '' || parts.map(([part]) => part).join('') !== withUnit || Number.isNaN(seconds)) {
    throw expected(text, 'a time such as 90, 90s, 10m or 1h');
  }
  if (seconds > maxDurationSeconds) throw expected(text, 'a time of at most 24 days');
  return seconds;
}

function numberIn(text: string, unit: string): number {
  return Number(new RegExp(`^${decimal} ?(?:${unit})?$`).exec(plain(text))?.[1] ?? NaN);
}

export function parsePercent(text: string): number {
  const percent = numberIn(text, '%');
  if (!(percent <= 100)) throw expected(text, 'a percentage from 0 to 100');
  return percent;
}

export function parseWatts(text: string): number {
  const watts = numberIn(text, 'w');
  if (!Number.isFinite(watts)) throw expected(text, 'a number of watts such as 7.2');
  return watts;
}

export function parseCount(text: string): number {
  const count = numberIn(text, '');
  if (!Number.isSafeInteger(count)) throw expected(text, 'a whole number');
  return count;
}

export function parseDailyWindow(text: string): DailyWindow {
  const ends = plain(text).split(/ ?[-–] ?/);
  const [fromMinute, toMinute] = ends.map((end) => {
    const match = /^(\d\d?)(?::([0-5]\d))?$/.exec(end);
    const minute = match ? Number(match[1]) * 60 + Number(match[2] ?? 0) : NaN;
    return minute <= minutesPerDay ? minute % minutesPerDay : NaN;
  });
  if (ends.length !== 2 || Number.isNaN(fromMinute + toMinute) || fromMinute === toMinute) {
    throw expected(text, 'a part of the day such as 02:00-05:00');
  }
  return { fromMinute, toMinute };
}

/** Refuses zero, and anything else below `least`. */
export function atLeast(least: string, parse: Parser<number>): Parser<number> {
  return (text) => {
    const value = parse(text);
    if (value < parse(least)) throw new DozeError('EINVAL', `"${text}" is too little; the least is ${least}`);
    return value;
  };
}

export function oneOf<const T extends string>(choices: readonly T[]): Parser<T> {
  return (text) => {
    const choice = choices.find((candidate) => candidate === plain(text));
    if (choice === undefined) throw expected(text, choices.join(' or '));
    return choice;
  };
}
