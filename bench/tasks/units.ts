// Section 5.3 of the ARU paper, through the library: the same work with and without units that stay open.
import { randomBytes } from 'node:crypto';
import { format, open } from '../../fs/index.js';
import type { Pool, Tree } from '../../fs/library/api.js';
import { secondsOf } from '../children.js';

const emptyUnits = 500_000;

async function inUnit(pool: Pool, work: (tree: Tree) => Promise<unknown>): Promise<void> {
  const unit = pool.begin();
  await work(unit);
  await unit.end();
}

/** Seconds for each phase, until it is durable. The first round warms V8 up. */
export async function unitPhases({
  disk,
  inUnits,
  files,
  blocks,
}: {
  disk: string;
  inUnits: boolean;
  files: number;
  blocks: number;
}) {
  await format(disk, { force: true });
  const pool = await open(disk);
  const [small, block] = [randomBytes(1024), randomBytes(4096)];
  const phase = (count: number, step: (tree: Tree, nth: number) => Promise<unknown>): Promise<number> =>
    secondsOf(async () => {
      for (let nth = 0; nth < count; nth++) await (inUnits ? inUnit(pool, (unit) => step(unit, nth)) : step(pool, nth));
      await pool.sync();
    });
  const round = async () => ({
    create: await phase(files, (tree, nth) => tree.writeFile(`/${nth}`, small)),
    remove: await phase(files, (tree, nth) => tree.unlink(`/${nth}`)),
  });
  await round();
  const smallFiles = await round();
  const write = await phase(1, async (tree) => {
    const file = await tree.open('/large', 'w');
    for (let nth = 0; nth < blocks; nth++) await file.write(block);
    await file.close();
  });
  const empty = inUnits ? (await phase(emptyUnits, async () => {})) / emptyUnits : undefined;
  await pool.close();
  return { ...smallFiles, write, empty };
}
