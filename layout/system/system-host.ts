// The real Host: this machine's clock, randomness and memory.
import { randomBytes } from 'node:crypto';
import { addon, allocateAligned } from '../../native/addon.js';
import type { Clock, Host } from '../base/host.js';
import { heapLimitBytes, heapPerCachedByte } from './heap-share.js';

/** A longer timer is housekeeping, which must not keep an idle process alive. */
const longestHeldTimerMs = 1000;
/** Node runs a longer timeout at once. */
const longestTimeoutMs = 2 ** 31 - 1;
/** Date.now drops the fraction, so only a larger difference means that the clock was set. */
const clockStepMs = 2;

let wallOriginMs = performance.timeOrigin;

const systemClock: Clock = {
  now: () => performance.now(),

  wallMs() {
    const elapsed = performance.now();
    const coarse = Date.now();
    if (Math.abs(wallOriginMs + elapsed - coarse) > clockStepMs) {
      // Measured afresh: the difference may only mean that this thread was paused between the two readings.
      const origin = Date.now() - performance.now();
      if (Math.abs(origin - wallOriginMs) > clockStepMs) wallOriginMs = origin;
    }
    return wallOriginMs + elapsed;
  },

  after(ms, callback) {
    let timeout: NodeJS.Timeout;
    const arm = (leftMs: number): void => {
      const next = leftMs > longestTimeoutMs ? () => arm(leftMs - longestTimeoutMs) : callback;
      timeout = setTimeout(next, Math.min(leftMs, longestTimeoutMs));
      if (ms > longestHeldTimerMs) timeout.unref();
    };
    arm(ms);
    return { cancel: () => clearTimeout(timeout) };
  },

  soon: (callback) => void setImmediate(callback),
};

export function systemHost(warn = (message: string): void => console.error(`dozefs: ${message}`)): Host {
  const heapBytes = heapLimitBytes / heapPerCachedByte;
  return {
    clock: systemClock,
    randomBytes,
    allocate: allocateAligned,
    xor: addon.xorLater,
    hugePageBytes: 2 << 20,
    heapBytes,
    warn,
  };
}
