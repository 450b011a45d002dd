// Invariant 16: a long job stores how far it has come, often enough that a crash costs under a minute of its work.
import { Tenant } from '../array/tenant.js';
import type { Timer } from '../base/host.js';
import { Remainder } from '../base/sweep.js';
import { succeeds } from '../disk/drive.js';
import { Member, noteReadBack } from '../members/roster.js';
import type { Lifecycle } from '../pool/lifecycle.js';

const saveEveryMs = 20_000;

/** Calls `save` now and then while `work` runs, and once more if that is interrupted. */
export async function keepingProgress<T>(lifecycle: Lifecycle, save: () => Promise<void>, work: () => Promise<T>) {
  const { chain, clock } = lifecycle;
  let saving: Promise<unknown> = Promise.resolve();
  let timer: Timer | undefined;
  const saveLater = (): void => {
    timer = clock.after(saveEveryMs, () =>
      chain.unawaited((saving = succeeds(save()).then(() => timer && saveLater()))),
    );
  };
  const stop = (): Promise<unknown> => {
    timer?.cancel();
    timer = undefined;
    return saving;
  };
  saveLater();
  try {
    return await work().finally(stop);
  } catch (error) {
    await succeeds(save());
    throw error;
  }
}

/** Gives `work` what is left to read back from each of these members, and keeps that up to date in their seats. */
export async function readingBack<T>(
  lifecycle: Lifecycle,
  tenant: Tenant,
  members: readonly Member[],
  work: (remainders: Remainder[]) => Promise<T>,
): Promise<T> {
  const remainders = members.map(({ seat }) => new Remainder(seat.readBack!.ranges));
  const note = (): void =>
    members.forEach((member, nth) => {
      const { readBack } = member.seat;
      const releaseMs = readBack?.releaseMs && Math.floor(lifecycle.clock.wallMs());
      noteReadBack(member, readBack && { ...readBack, ranges: remainders[nth].ranges, releaseMs });
    });
  const save = async (): Promise<void> => {
    note();
    if (!lifecycle.stopping) await tenant.checkpoint();
  };
  return keepingProgress(lifecycle, save, () => work(remainders)).finally(note);
}
