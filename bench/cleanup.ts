// Releases what the benchmark holds, newest first: at the end of its scope, on failure and on a signal.
import { constants } from 'node:os';
import { messageOf } from '../layout/base/errors.js';

type Release = () => unknown;

const held: Release[] = [];
let signal: NodeJS.Signals | undefined;

export function checkInterrupt(): void {
  if (signal) throw new Error(`stopped by ${signal}`);
}

export const exitCodeOfSignal = (): number | undefined => signal && 128 + constants.signals[signal];

/** `release` runs when the innermost `scoped` ends. */
export function defer(release: Release): void {
  held.push(release);
}

export async function scoped<T>(work: () => Promise<T>): Promise<T> {
  const depth = held.length;
  try {
    return await work();
  } finally {
    for (const release of held.splice(depth).reverse()) {
      try {
        await release();
      } catch (error) {
        console.error(`could not clean up: ${messageOf(error)}`);
        process.exitCode = 1;
      }
    }
  }
}

/** A signal only makes the work in hand fail, so that there is one way out, through `scoped`. */
export function catchSignals(failWork: () => void): void {
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(name, () => {
      signal = name;
      failWork();
    });
  }
}
