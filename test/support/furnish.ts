// Fills a pool with every kind of record, in runs long enough that index leaves begin and end within each kind.
import { S_IFCHR, S_IFIFO } from '../../fs/base/modes.js';
import type { Ino } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import type { Random } from './random.js';
import { KiB, root, type SimulatedPool } from './simulated-pool.js';

const user = { uid: 1000, gid: 1000, umask: 0 };
/** user::rw-, user:7:rw-, group::---, mask::rw-, other::r-- */
export const acl = Buffer.from(
  '02000000 01000600ffffffff 0200060007000000 04000000ffffffff 10000600ffffffff 20000400ffffffff'.replaceAll(' ', ''),
  'hex',
).toString('latin1');

/** Writes `data` so many times, `stride` apart, each as an extent of its own. */
export async function putFile(
  { files }: SimulatedPool,
  parent: Ino,
  name: string,
  data: Buffer,
  pieces = 1,
  stride = 0,
) {
  const { attributes, handle } = await files.create(parent, name, 0o644, 2, user);
  for (let nth = 0; nth < pieces; nth++) {
    await files.write(handle, nth * stride, data);
    if (stride === data.length) await files.inodes.disk.push(attributes.ino);
  }
  files.release(handle);
  return attributes.ino;
}

export async function furnish(pool: SimulatedPool, random: Random, tag = '', count = 240): Promise<void> {
  const { files } = pool;
  const directories = [rootId];
  const regular: Ino[] = [];
  for (let nth = 0; nth < count; nth++) {
    const parent = random.pick([directories.at(-1), random.pick(directories), directories.at(1) ?? rootId]);
    const name = `${tag}${nth}`.padEnd(random.pick([1, 120, 255]), random.pick(['x', '\xe9', '\n', '\\']));
    const kind = nth < 2 ? 0 : random.below(20);
    if (kind < 2) directories.push((await files.mkdir(parent, name, 0o755, user)).ino);
    else if (kind < 4) await files.symlink(parent, name, 't'.repeat(random.size(4000)), user);
    else if (kind < 5) await files.mknod(parent, name, random.pick([S_IFIFO, S_IFCHR]) | 0o644, 77, root);
    else if (kind < 8 && regular.length > 0) await files.link(random.pick(regular), parent, name);
    else regular.push(await putFile(pool, parent, name, random.bytes(random.size(6 * KiB) - 1)));
    if (regular.length === 0 || !random.chance(0.1)) continue;
    const ino = random.pick([regular.at(-1), directories.at(-1)]);
    if (random.chance(0.3)) await files.setxattr(ino, 'system.posix_acl_access', acl, 0);
    else await files.setxattr(ino, `user.${random.below(3)}`, 'v'.repeat(random.pick([9, 900, 11_000])), 0);
  }
  await putFile(pool, directories.at(-1), `${tag}dense`, random.bytes(20), 4 * count, 20);
  await putFile(pool, directories.at(-1), `${tag}sparse`, random.bytes(20), 3 * count, 50);
  await files.syncAll();
}
