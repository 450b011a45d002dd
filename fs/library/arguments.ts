// Checks what a program passes, which may follow the habits of node:fs and not our types.
// Nothing is ignored: an option that would have meant something there is followed or refused.
import { DozeError } from '../../layout/base/errors.js';

type Kind = 'boolean' | 'number' | 'string' | 'function';
type Options = Readonly<Record<string, unknown>>;

export const invalid = (message: string): DozeError => new DozeError('EINVAL', message);
const shown = (value: unknown): string =>
  typeof value === 'string' ? `"${value}"` : typeof value === 'object' && value ? 'an object' : String(value);

/** Returns `given` if it has only these options. A `null` kind is left for the caller to check. */
export function checkOptions<T extends object>(
  given: T | null | undefined,
  kinds: Record<keyof T, Kind | null>,
): Partial<T> {
  if (given === undefined || given === null) return {};
  if (typeof given !== 'object' || Array.isArray(given)) throw invalid(`expected options, not ${shown(given)}`);
  for (const [name, value] of Object.entries(given as Options)) {
    if (value === undefined) continue;
    if (!Object.hasOwn(kinds, name)) {
      const known = Object.keys(kinds);
      throw invalid(`there is no option "${name}"${known.length > 0 ? `; the options are ${known.join(', ')}` : ''}`);
    }
    const kind = kinds[name as keyof T];
    if (kind && typeof value !== kind) throw invalid(`${name} must be a ${kind}, not ${shown(value)}`);
  }
  return given;
}

/** For a call that takes no options. A number is the index that `map` and `forEach` pass. */
export function refuseOptions(given: unknown): void {
  if (typeof given !== 'number') checkOptions(given as object, {});
}

/** As in node:fs, a string is octal. */
export function modeOf(mode: unknown, fallback?: number): number {
  const bits = typeof mode === 'string' && /^[0-7]+$/.test(mode) ? parseInt(mode, 8) : (mode ?? fallback);
  if (!Number.isInteger(bits)) throw invalid(`${shown(mode)} is not a mode`);
  return bits as number;
}

export function checkEncoding(encoding: unknown): BufferEncoding | undefined {
  if (encoding === undefined || encoding === null) return undefined;
  if (typeof encoding !== 'string' || !Buffer.isEncoding(encoding))
    throw invalid(`${shown(encoding)} is not an encoding`);
  return encoding;
}

/** An encoding may stand for the options. */
export function withEncoding<T extends { encoding?: unknown }>(
  given: T | string | number | null | undefined,
  kinds: Record<keyof T, Kind | null>,
): Partial<T> {
  if (typeof given === 'string') return { encoding: given } as Partial<T>;
  return typeof given === 'number' ? {} : checkOptions(given, kinds);
}
