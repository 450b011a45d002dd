// Looks at one file as it is now, since a list of damaged files may be out of date by the time it is acted on.
import type { Ino } from '../../fs/base/types.js';
import type { FileSystem } from '../../fs/filesystem.js';
import type { Administration } from '../../journal/api/pool-admin.js';
import { asFault } from '../../layout/base/errors.js';
import type { FileCheck } from '../control/messages.js';

const stepBytes = 256 << 10;

/** Holes are skipped. */
async function readsWhole(files: FileSystem, ino: Ino): Promise<boolean> {
  const into = Buffer.allocUnsafe(stepBytes);
  try {
    for (let offset = 0; ;) {
      offset = await files.seek(ino, offset, 'data');
      offset += await files.read(ino, offset, into, { noAtime: true });
    }
  } catch (error) {
    return asFault(error).code === 'ENXIO';
  }
}

export async function checkFile(files: FileSystem, admin: Administration, ino: Ino): Promise<FileCheck> {
  const isWhole = await readsWhole(files, ino);
  if (isWhole) return { isWhole, links: [] };
  if (!files.readOnly) await files.fsync(ino);
  const placements = await admin.locate(files.inodes.shown.stateOf(ino));
  return { isWhole, links: placements.map(({ link }) => link) };
}
