// Pools with one film on each link, and the jobs that read those back.
import { bytesOf, diskOffsetOf, DrivenPool, quietly } from './driven-pool.js';
import { KiB, MiB } from './simulated-pool.js';

export const size = 32 * MiB;

/** Unmounted. `filmN` lies on link N. */
export async function withFilms(plan, filmMiB: number[]) {
  const pool = await DrivenPool.create({ seed: 1, sizes: [size, size, size], ...plan });
  for (const [number, mib] of filmMiB.entries()) {
    if (number > 0) await pool.moveHeadTo(number);
    await pool.put(`film${number}`, bytesOf(number + 1, mib * MiB));
  }
  await pool.close();
  return pool;
}

export const removeParity = (pool, progress = quietly) => pool.admin.removeDisks(['parity'], progress);

/** Runs a job, and cancels it at the first report that `isTime` picks. */
export function cancel(t, pool, job, isTime) {
  let cancelled;
  const progress = (...report) => void (isTime(...report) && (cancelled ??= pool.admin.cancel()));
  return t.throwsAsync(
    pool.run(() => job(pool, progress)),
    { code: 'ECANCELED' },
  );
}

/** In the middle of the file, on the first disk of its link. */
export async function rot(pool, name: string) {
  const extents = await pool.extentsOf(name);
  const { address } = extents[extents.length >> 1].blob;
  const [member] = pool.engine.chain.placeOf(address).link.members;
  member.drive.disk.rot(diskOffsetOf(address) + 20 * KiB);
}
