// Looks again at a file that the daemon has listed, before anything is done to it by name.
import { constants, lstat, open } from 'node:fs/promises';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { ask } from '../control/client.js';
import type { FileCheck, NamedFile } from '../control/messages.js';
import { deviceOf, mountUnder, type Mount } from '../mounts/mount-table.js';

export const pathIn = ({ mountpoint }: Mount, name: Bytes): Buffer =>
  Buffer.concat([Buffer.from(`${mountpoint}/`), Buffer.from(name, 'latin1')]);

/** Whether the name still leads to that file. */
export async function isNameOf(mount: Mount, name: Bytes, { ino }: NamedFile): Promise<boolean> {
  const path = pathIn(mount, name);
  const found = await lstat(path, { bigint: true }).catch((error: NodeJS.ErrnoException) =>
    error.code === 'ENOENT' || error.code === 'ENOTDIR' ? undefined : Promise.reject(error),
  );
  const device = found ? deviceOf(found.dev) : mountUnder(path.toString())?.device;
  if (device !== mount.device) throw new DozeError('EBUSY', 'another mount hides it');
  return found !== undefined && Number(found.ino) === ino;
}

/** A shared mapping may have bytes that the daemon has not seen. It does not wait for a lease. */
async function trySync(path: Buffer): Promise<void> {
  const file = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK).catch(() => {});
  await file?.sync().catch(() => {});
  await file?.close();
}

/** The daemon reads it, since no job could save it from the kernel's cache. */
export async function checkListed(mount: Mount, { ino = 0, names }: NamedFile): Promise<FileCheck> {
  await trySync(pathIn(mount, names[0]));
  return ask(mount, { command: 'check', ino });
}
