// For tests of a spare index that an unreadable leaf holds up.
import { idOf } from '../../journal/api/keys.js';
import { nodesOf, powerCut } from './lost-nodes.js';

export const pastSpareAgeMs = 2 * 3_600_000;

export function chmod(pool, names: Iterable<string>) {
  return pool.run(async () => {
    for (const name of names) await pool.files.setattr(await pool.inoOf(name), { mode: 0o600 });
    await pool.engine.checkpointer.request();
  });
}

export async function lostWithout(pool, path: string) {
  const after = await pool.crashWith({ without: [path], acceptLoss: true });
  return (await after.run(() => after.wrongFiles())).length;
}

/** Just mounted, with a leaf of the index unreadable on the head. */
export async function withUnmetBadLeaf(source, ino?: number) {
  const leaves = (await nodesOf(powerCut(source.pool))).filter(({ pointer }) => pointer.level === 0);
  const leaf = ino ? leaves.findLast(({ from }) => from === '' || idOf(from) <= ino) : leaves.at(-2);
  const pool = await source.crash();
  for (const { path, offset } of leaf.blocks.flat()) pool.diskAt(path).spoil(offset, 4096, 'unreadable');
  return pool;
}

/** The same, mounted for long enough that the spare is due. */
export async function withBadLeaf(source, ino?: number) {
  const pool = await withUnmetBadLeaf(source, ino);
  await pool.wait(pastSpareAgeMs);
  return pool;
}
