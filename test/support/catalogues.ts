// For tests of the catalogues, from which a disk gives its files back alone.
import { pastSpareAgeMs } from './bad-leaves.js';
import { quietly } from './driven-pool.js';
import { rescued } from './rescued.js';

export async function gather(pool, names: Iterable<string>, path: string) {
  const inos = [];
  for (const name of names) inos.push(await pool.inoOf(name));
  await pool.run(() => pool.admin.gather(inos, path, quietly));
}

/** Lets the pool idle. Then one disk is rescued alone. */
export async function givesItsFilesBack(t, pool, number: number) {
  await pool.wait(pastSpareAgeMs);
  const own = await pool.namesOn(number);
  t.not(own.length, 0);
  await pool.close();
  const finds = await rescued([pool.diskAt(`disk${number}`)], pool.host);
  const missed = own.filter((name) => !finds.find((it) => it.name === name)?.data.equals(pool.expected.get(name)));
  t.deepEqual(missed, []);
}
