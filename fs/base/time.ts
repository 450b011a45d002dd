// File times.
import { DozeError } from '../../layout/base/errors.js';
import { maxSeconds } from './limits.js';
import type { Time } from './types.js';

export const maxNanos = 999_999_999;

export function timeAt(wallMs: number): Time {
  const seconds = Math.floor(wallMs / 1000);
  return { seconds, nanos: Math.min(maxNanos, Math.max(0, Math.floor((wallMs - seconds * 1000) * 1e6))) };
}

export const compareTimes = (a: Time, b: Time): number => a.seconds - b.seconds || a.nanos - b.nanos;

/** A time out of range becomes the nearest one that can be stored, as on other Linux filesystems. */
export function clampTime({ seconds, nanos }: Time): Time {
  if (!Number.isInteger(seconds) || !Number.isInteger(nanos) || nanos < 0 || nanos > maxNanos) {
    throw new DozeError('EINVAL', `${seconds} s and ${nanos} ns is not a time`);
  }
  return Math.abs(seconds) > maxSeconds ? { seconds: Math.sign(seconds) * maxSeconds, nanos: 0 } : { seconds, nanos };
}
