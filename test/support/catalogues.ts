// For tests of the catalogues, from which a disk gives its files back alone.
import { pastSpareAgeMs } from './bad-leaves.js';
import { quietly } from './driven-pool.js';
import { rescued } from './rescued.js';

export async function gather(pool, names: Iterable<string>, path: string) {
  const inos = [];
  for (const name of names) inos.push(await pool.inoOf(name));
  await pool.run(() => pool.admin.gather(inos, path, quietly));
}

/** Lets the pool idle. Then the disks of one link are rescued alone. */
export async function givesItsFilesBack(t, pool, number: number, paths = [`disk${number}`]) {
  await pool.wait(pastSpareAgeMs);
  const own = await pool.namesOn(number);
  t.not(own.length, 0);
  await pool.close();
  t.deepEqual(await missedByRescue(pool, own, paths), []);
}

/** Those of the files that a rescue from these disks does not give under their names. */
export async function missedByRescue(pool, names: string[], paths: string[]) {
  const finds = await rescued(
    paths.map((path) => pool.diskAt(path)),
    pool.host,
  );
  return names.filter((name) => !finds.find((it) => it.name === name)?.data.equals(pool.expected.get(name)));
}
