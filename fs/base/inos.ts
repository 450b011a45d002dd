// Inode numbers. A live file's is its id. One in a snapshot lies above all ids: the snapshot's slot takes the place of
// the volume, so that no two snapshots show one number, and `cp` does not take them for the same file.
import { maxVolumes, idsPerVolume, firstIdOf, rootId, volumeOf } from '../../journal/api/keys.js';
import { Ino } from './types.js';

export const firstPastIno = maxVolumes * idsPerVolume;
/** Numbers stay exact in a JavaScript number. Slot 0 holds the `.snapshots` directories. */
export const maxSlot = 30 * maxVolumes;
export const maxIno = firstPastIno + (maxSlot + 1) * idsPerVolume - 1;
export const snapshotsName = '.snapshots';

/** The part of a number that a file keeps in snapshots, and in every pool that it is sent to. */
export const localOf = (ino: Ino): number => (ino < idsPerVolume ? ino : ino % idsPerVolume);
export const inoIn = (volume: number, local: number): Ino => (firstIdOf(volume) + local) as Ino;
export const rootOf = (volume: number): Ino => inoIn(volume, rootId);
export const isPast = (ino: Ino): boolean => ino >= firstPastIno;
export const isVolumeRoot = (ino: Ino): boolean => localOf(ino) === rootId && !isPast(ino);

export const pastIno = (slot: number, id: Ino): Ino => inoIn(maxVolumes + slot, localOf(id));
export const slotOf = (ino: Ino): number => volumeOf(ino) - maxVolumes;
/** A volume's `.snapshots`. */
export const folderOf = (volume: number): Ino => (firstPastIno + volume) as Ino;
export const isSnapshotFolder = (ino: Ino): boolean => slotOf(ino) === 0;
