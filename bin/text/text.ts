// Names and numbers as text for people.
import { isUtf8 } from 'node:buffer';
import type { Pace } from '../../journal/api/pool-admin.js';
import type { Bytes } from '../../layout/base/packing.js';

/** What would move the cursor, start a line or reverse the text around it. */
const unprintable = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const byteUnits = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];

function escaped(character: string): string {
  const hex = character.charCodeAt(0).toString(16);
  return hex.length <= 2 ? `\\x${hex.padStart(2, '0')}` : `\\u${hex.padStart(4, '0')}`;
}

/** Safe to show on one line of a terminal or a log, whatever names it holds. */
export const printable = (text: string): string => text.replace(unprintable, escaped);

/** A name that is not UTF-8 keeps its bytes, as \xNN. */
export function textOfName(name: Bytes): string {
  const bytes = Buffer.from(name, 'latin1');
  return isUtf8(bytes) ? bytes.toString() : name.replace(/[\x80-\xff]/g, escaped);
}

export const jsonText = (value: unknown): string =>
  JSON.stringify(value, null, 2).replace(unprintable, (character) =>
    character === '\n' ? character : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );

export function formatBytes(bytes: number): string {
  let unit = 0;
  let value = bytes;
  for (; value >= 1023.5 && unit < byteUnits.length - 1; unit++) value /= 1024;
  return `${value.toFixed(unit === 0 || value >= 99.95 ? 0 : 1)} ${byteUnits[unit]}`;
}

export function formatSeconds(seconds: number): string {
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (minutes === 0) return `${Math.floor(seconds)}s`;
  if (hours === 0) return `${minutes}m ${Math.floor(seconds % 60)}s`;
  return hours < 24 ? `${hours}h ${minutes % 60}m` : `${Math.floor(hours / 24)}d ${hours % 24}h`;
}

export const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? '' : 's'}`;

export function say(message: string): void {
  console.log(printable(message));
}

export function complain(message: string): void {
  console.error(`dozefs: ${printable(message)}`);
}

/** As one word for sh. */
export const shellWord = (text: string): string =>
  /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;

export function paceText({ bytesPerSecond = 0, secondsLeft = null }: Partial<Pace> = {}): string {
  return secondsLeft === null ? '' : `, ${formatBytes(bytesPerSecond)}/s, ${formatSeconds(secondsLeft)} left`;
}

export const loneLandingText = (path: string): string =>
  `if ${path} dies, the pool goes back to when it was last emptied, a day ago at most by default; a second SSD prevents that`;
