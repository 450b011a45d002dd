// The entries by which one volume lies in another.
import { volumeOf, numberOf } from '../../journal/api/keys.js';
import { Bytes } from '../../layout/base/packing.js';
import { rootOf, snapshotsName } from '../base/inos.js';
import { S_IFDIR, typeOf } from '../base/modes.js';
import { countEntry, discountEntry } from '../ops/backrefs.js';
import { putDirent, saveDirectory, deleteDirent, vacantName } from '../ops/directory.js';
import { Dirent } from '../records/dirent.js';
import { Inode } from '../records/inode.js';
import { keysOfKind, Kind } from '../records/keys.js';
import { Place, placeOf, placeKey, decodePlace, nestedKey } from '../records/volume.js';
import { Transaction } from '../state/transaction.js';
import { Workshop } from './workshop.js';

const directoryType = typeOf(S_IFDIR);
const linkTo = (volume: number, place: Place): Dirent => ({ ...place, ino: rootOf(volume), type: directoryType });

/** Those that lie directly in a volume. May wait. */
export function volumesIn({ past, table, inodes }: Workshop, above: number): number[] {
  return past.volumes.filter((volume) => {
    const place = table.isHidden(volume) ? undefined : placeOf(inodes.disk, volume);
    return place !== undefined && volumeOf(place.parent) === above;
  });
}

/** It leaves the volume itself alone. */
export function enterVolume(transaction: Transaction, directory: Inode, name: Bytes, volume: number): void {
  putDirent(transaction.aru, linkTo(volume, { parent: directory.ino, name, position: directory.nextPosition++ }));
  countEntry(directory, { mode: S_IFDIR });
  saveDirectory(transaction, directory);
}

export function removeEntry(transaction: Transaction, volume: number, place: Place): void {
  deleteDirent(transaction.aru, linkTo(volume, place));
  const directory = transaction.inodes.find(transaction.aru, place.parent);
  // Only after a loss of index nodes, which a repair is about to mend, can it be otherwise.
  if (!directory?.size || directory.nlink <= 2) return;
  discountEntry(directory, { mode: S_IFDIR });
  saveDirectory(transaction, directory);
}

/** The volumes in one that has gone back in time stay as and where they were, or go to its top if that place is gone. */
export async function mendNesting(shop: Workshop, above: number): Promise<void> {
  const current = await shop.step(() => volumesIn(shop, above));
  const { from, to } = keysOfKind(rootOf(above), Kind.nested);
  for (const { key, value } of await shop.step(() => shop.inodes.disk.scan(from, to, Infinity))) {
    await shop.changeInside(above, 'shrink', (transaction) => {
      const volume = numberOf(key);
      if (!current.includes(volume) || transaction.aru.get(placeKey(volume)) !== value)
        removeEntry(transaction, volume, decodePlace(value));
    });
  }
  // Those whose place is gone must not take another's.
  const hasPlace = (it: number): boolean =>
    !!shop.inodes.find(shop.inodes.shown, placeOf(shop.inodes.disk, it)!.parent)?.nlink;
  const placed = await shop.step(() => current.filter(hasPlace));
  for (const volume of new Set([...placed, ...current])) {
    await shop.changeInside(above, 'shrink', (transaction) => {
      const { aru, inodes } = transaction;
      if (aru.get(nestedKey(above, volume)) !== undefined) return;
      const { parent, name } = placeOf(aru, volume)!;
      const former = inodes.find(aru, parent);
      const directory = former?.nlink ? former : inodes.find(aru, rootOf(above));
      if (directory)
        enterVolume(
          transaction,
          directory,
          vacantName(aru, directory.ino, name === snapshotsName ? `${name}.1` : name),
          volume,
        );
    });
  }
}
