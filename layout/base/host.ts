// Everything but disks that the engine takes from the outside world, so that it can run in virtual time.

export interface Timer {
  cancel(): void;
}

export interface Clock {
  /** Monotonic milliseconds. */
  now(): number;
  /** Milliseconds since 1970, with a fraction. */
  wallMs(): number;
  after(ms: number, callback: () => void): Timer;
  /** Runs the callback once the I/O and requests that are ready now have had their turn. */
  soon(callback: () => void): void;
}

export interface Host {
  readonly clock: Clock;
  randomBytes(count: number): Buffer;
  /** Zeroed memory that a `Disk` can transfer. */
  allocate(bytes: number): Buffer;
  /** XORs whole blocks, times `factor` in GF(2^8), into the start of `into`, without holding up the event loop. */
  xor(into: Buffer, from: Buffer, factor: number): Promise<void>;
  /** An allocation of this size is one page, where the host has such pages. */
  readonly hugePageBytes?: number;
  /** How much of the JavaScript heap a pool's index cache may fill, where there is a limit. */
  readonly heapBytes?: number;
  /** One line for the administrator. */
  warn(message: string): void;
}

export const sleep = (clock: Clock, ms: number): Promise<void> => new Promise((done) => clock.after(ms, done));
export const nextTurn = (clock: Clock): Promise<void> => new Promise((done) => clock.soon(done));

export const dayMs = 86_400_000;

/** Clocks are set back a little all the time. */
const clockSkewMs = 60_000;

/** A time in the future was taken from a wrong clock, so what has waited since is due now. */
export function wallAgeMs(clock: Clock, sinceMs: number): number {
  const ageMs = clock.wallMs() - sinceMs;
  return ageMs < -clockSkewMs ? Infinity : ageMs;
}
