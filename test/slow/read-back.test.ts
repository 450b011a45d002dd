// Invariant 13: an unmount does not end the read-back of a disk that has caught up, and an old one lets no parity go.
import test from 'ava';
import { bytesOf, diskOffsetOf, quietly } from '../support/driven-pool.js';
import { cancel, removeParity, rot, size, withFilms } from '../support/films.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const dayMs = 86_400_000;

test.serial('a mount goes on reading back a disk that was away, despite a removal cancelled long ago', async (t) => {
  const first = await (await withFilms({ helpers: { parity: 40 * MiB } }, [3, 3, 8])).crash();
  await cancel(t, first, removeParity, (_step, done) => done > 0);
  await first.wait(2 * dayMs);
  first.diskAt('disk2').vanished = true;
  await first.put('missed', bytesOf(9, 6 * MiB));
  const addresses = (await first.extentsOf('missed')).map(({ blob }) => blob.address);
  const last = Math.max(...addresses.filter((it) => first.engine.chain.placeOf(it).link.number === 2));
  let cancelled;
  const cancelOnceFilled = () => {
    first.diskAt('disk2').onCall = () => first.states.disk2 === 'ok' && (cancelled ??= first.admin.cancel());
  };
  await t.throwsAsync(first.giveBack('disk2', cancelOnceFilled), { code: 'ECANCELED' });
  first.diskAt('disk2').spoil(diskOffsetOf(last) + 8 * KiB, 1, 'rot');
  const pool = await first.remount();
  await pool.wait(3_600_000);
  t.deepEqual(await (await pool.crashWith({ without: ['parity'] })).wrongFiles(), []);
});

for (const [which, helpers, mib, share] of [
  ['parity', { parity: size }, 8, 0.8],
  ['the last of two parity disks', { parity: size, secondParity: size }, 3, 0],
] as const) {
  test.serial(
    `a rebuilt disk whose read-back was cancelled days ago is read again before ${which} leaves`,
    async (t) => {
      const pool = await (await withFilms({ helpers }, [1, mib, 1])).crashWith({ without: ['disk1'] });
      const rebuild = (_, progress) => pool.admin.replaceDisk(undefined, pool.blankDisk('new', size), progress);
      await cancel(t, pool, rebuild, (step, done, total) => step === 'scrubbing' && done > share * total);
      if ('secondParity' in helpers) await pool.run(() => pool.admin.removeDisks(['secondParity'], quietly));
      await pool.wait(2 * dayMs);
      await rot(pool, 'film1');
      await pool.run(() => removeParity(pool));
      t.deepEqual(await pool.wrongFiles(), []);
    },
  );
}
