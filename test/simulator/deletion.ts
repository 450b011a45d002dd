// Deletes files behind the model's back, as a user does who needs room.
import { isDirectory } from '../../fs/base/modes.js';
import type { Ino } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { snapshotsOf, deleteSnapshots } from './past.js';

type Entry = [directory: Ino, name: string];

export async function filesOf({ files }: SimulatedPool): Promise<Entry[]> {
  const found: Entry[] = [];
  const directories = [rootId as Ino];
  for (const directory of directories) {
    for (const { name, ino, type } of await files.readdir(directory, 2, 1000)) {
      if (isDirectory(type << 12)) directories.push(ino);
      else found.push([directory, name]);
    }
  }
  return found;
}

export async function deleteFiles({ files }: SimulatedPool, entries: Entry[]): Promise<void> {
  for (const [directory, name] of entries) await files.unlink(directory, name);
}

/** A pool that its snapshots have filled refuses even this, and advises to delete them. */
export async function emptyFile(pool: SimulatedPool, ino: Ino): Promise<void> {
  try {
    await pool.files.setattr(ino, { size: 0 });
  } catch (error) {
    if (error.code !== 'ENOSPC' || snapshotsOf(pool).length === 0) throw error;
    await deleteSnapshots(pool);
    await pool.files.setattr(ino, { size: 0 });
  }
}
