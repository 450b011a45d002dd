// Hears of the errors that reach no caller: those that the engine catches, and those of its background work.
// Invariant 18: a programming error fails the case, whatever the disks have done and whatever the engine made of it.
import { DozeError } from '../../layout/base/errors.js';
import type { Host } from '../../layout/base/host.js';
import { Chain } from '../../layout/pool/chain.js';
import { Chore } from '../../layout/pool/chore.js';
import { Lifecycle } from '../../layout/pool/lifecycle.js';

export interface FailedChore {
  readonly error: DozeError;
  readonly fromMs: number;
  readonly toMs: number;
}

interface Incidents {
  readonly failedChores: FailedChore[];
  poolFailedMs?: number;
}

const incidents = new WeakMap<Host, Incidents>();
let programmingErrors: unknown[] = [];

export function incidentsOn(host: Host): Incidents {
  if (!incidents.has(host)) incidents.set(host, { failedChores: [] });
  return incidents.get(host);
}

export function throwProgrammingError(): void {
  if (programmingErrors.length > 0) throw programmingErrors[0];
}

function noteUnlessFault(error: unknown): void {
  if (!(error instanceof DozeError)) programmingErrors.push(error);
}

/** Returns a function that puts the original back. */
export function replace<T, K extends keyof T>(owner: T, name: K, wrap: (original: T[K]) => T[K]): () => void {
  const original = owner[name];
  owner[name] = wrap(original);
  return () => void (owner[name] = original);
}

const listen = () => [
  // The engine makes a plain Error only for a broken assertion, so this hears of one even if it is then swallowed.
  replace(globalThis, 'Error', (original) => {
    const construct = (_: unknown, parts: unknown[], kind: typeof Error): Error => {
      const error = Reflect.construct(original, parts, kind);
      // That is how libsodium reports a wrong tag.
      if (error.message !== 'could not verify data') programmingErrors.push(error);
      return error;
    };
    return new Proxy(original, { construct });
  }),
  replace(Lifecycle.prototype, 'track', (track) => {
    return function (work) {
      work.catch(noteUnlessFault);
      return track.call(this, work);
    };
  }),
  replace(Chain.prototype, 'fail', (fail) => {
    return function (failure, member) {
      if (failure.problem.code === 'internal-error') programmingErrors.push(failure);
      if (!this.failure) incidentsOn(this.host).poolFailedMs = this.host.clock.now();
      fail.call(this, failure, member);
    };
  }),
  replace(Chore.prototype, 'poke', (poke) => {
    return function () {
      const { lifecycle, busy } = this;
      const fromMs = lifecycle.clock.now();
      poke.call(this);
      if (busy || !this.busy) return;
      this.run().catch((error: DozeError) => {
        if (lifecycle.stopping) return;
        incidentsOn(lifecycle.chain.host).failedChores.push({ error, fromMs, toMs: lifecycle.clock.now() });
      });
    };
  }),
];

/** One at a time. A programming error is thrown in place of any failure that it has caused. */
export async function hearingIncidents(work: () => Promise<void>): Promise<void> {
  programmingErrors = [];
  const restorers = listen();
  try {
    await work();
  } finally {
    for (const restore of restorers) restore();
    throwProgrammingError();
  }
}
