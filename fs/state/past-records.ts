// The records of the inodes in and of `.snapshots`. They are made up as they are asked for, in the form of live ones,
// so that all that reads the filesystem reads snapshots too.
import {
  idsPerVolume,
  maxVolumes,
  keyOf,
  kindOf,
  prefixBytes,
  volumeOf,
  rootId,
  idOf,
  numberOf,
  Id,
  keyAfter,
} from '../../journal/api/keys.js';
import { Entry, View } from '../../journal/api/logical-disk.js';
import { Snapshot, DiskWithPast } from '../../journal/api/past.js';
import { Bytes } from '../../layout/base/packing.js';
import { partitionPoint } from '../../layout/base/search.js';
import { folderOf, localOf, pastIno, isVolumeRoot, slotOf, inoIn, isSnapshotFolder, rootOf } from '../base/inos.js';
import { S_IFDIR, typeOf } from '../base/modes.js';
import { timeAt } from '../base/time.js';
import { Ino } from '../base/types.js';
import {
  encodeName,
  decodeName,
  encodePosition,
  decodePosition,
  decodeParentKey,
  encodeParentKey,
  Dirent,
} from '../records/dirent.js';
import { Inode, newInode, decodeInode, encodeInode } from '../records/inode.js';
import { Kind, positionKey } from '../records/keys.js';
import { VolumeTable } from './volume-table.js';

const madeUpMode = S_IFDIR | 0o555;
const directoryType = typeOf(S_IFDIR);
/** A volume within a snapshot's is shown as an empty directory, with a number that no file has. */
const firstStub = idsPerVolume - maxVolumes;

export const rekeyed = (key: Bytes, ino: Ino): Bytes => keyOf(ino, kindOf(key)) + key.slice(prefixBytes);

const madeUp = (ino: Ino, parent: Ino, wallMs: number): Inode => ({
  ...newInode(ino, 0, madeUpMode, { uid: 0, gid: 0 }, timeAt(wallMs)),
  parent,
  nlink: 2,
});

const linkOf = ({ id, slot, name }: Snapshot): Dirent => ({
  parent: folderOf(volumeOf(id)),
  position: localOf(id),
  name,
  ino: pastIno(slot, rootId),
  type: directoryType,
});

function shownIn(snapshot: Snapshot, { key, value }: Entry): Entry {
  const id = idOf(key);
  const own = pastIno(snapshot.slot, id);
  const shown = (ino: Ino): Ino =>
    pastIno(snapshot.slot, volumeOf(ino) === volumeOf(id) ? ino : ((firstStub + volumeOf(ino)) as Ino));
  const moved = (link: Dirent): Dirent => ({ ...link, ino: shown(link.ino) });
  switch (kindOf(key)) {
    case Kind.inode: {
      const inode = decodeInode(id, value);
      const { parent, position } = isVolumeRoot(id) ? linkOf(snapshot) : { ...inode, parent: shown(inode.parent) };
      // Snapshots do not keep access times, and what they show must not change.
      value = encodeInode({ ...inode, parent, position, generation: localOf(snapshot.id), atime: inode.mtime });
      break;
    }
    case Kind.name:
      value = encodeName(moved(decodeName(id, key.slice(prefixBytes), value)));
      break;
    case Kind.position:
      value = encodePosition(moved(decodePosition(id, numberOf(key), value)));
      break;
    case Kind.parent: {
      const { parent, position } = decodeParentKey(key);
      return { key: encodeParentKey(own, { parent: shown(parent), position }), value };
    }
  }
  return { key: rekeyed(key, own), value };
}

export class PastRecords implements View {
  constructor(
    private readonly journal: DiskWithPast,
    private readonly volumes: VolumeTable,
  ) {}

  /** Undefined if its snapshot has been deleted. */
  stateOf(ino: Ino): { snapshot: Snapshot; list: Id } | undefined {
    const snapshot = this.journal.past.inSlot(slotOf(ino));
    return snapshot && !snapshot.isDying ? { snapshot, list: inoIn(volumeOf(snapshot.id), localOf(ino)) } : undefined;
  }

  get(key: Bytes): Bytes | undefined {
    const ino = idOf(key);
    if (isSnapshotFolder(ino)) return this.ofFolder(localOf(ino), key);
    const state = this.stateOf(ino);
    if (!state) return undefined;
    const { snapshot, list } = state;
    if (localOf(ino) >= firstStub && kindOf(key) === Kind.inode)
      return encodeInode(madeUp(ino, pastIno(snapshot.slot, rootId), snapshot.wallMs));
    const real = rekeyed(key, list);
    const value = this.journal.past.viewOf(snapshot.id).get(real);
    return value === undefined ? undefined : shownIn(snapshot, { key: real, value }).value;
  }

  scan(from: Bytes, to: Bytes, limit: number): Entry[] {
    const ino = idOf(from);
    if (isSnapshotFolder(ino)) {
      const all = kindOf(from) === Kind.position ? this.journal.past.snapshotsOf(localOf(ino)) : [];
      const first = partitionPoint(all.length, (nth) => localOf(all[nth].id) < numberOf(from));
      const links = all.slice(first, first + limit).map(linkOf);
      return links
        .map((link) => ({ key: positionKey(ino, link.position), value: encodePosition(link) }))
        .filter(({ key }) => key < to);
    }
    const state = this.stateOf(ino);
    if (!state) return [];
    const { snapshot, list } = state;
    const entries = this.journal.past.viewOf(snapshot.id).scan(rekeyed(from, list), rekeyed(to, list), limit);
    return entries.map((entry) => shownIn(snapshot, entry));
  }

  private ofFolder(volume: number, key: Bytes): Bytes | undefined {
    const all = this.journal.past.snapshotsOf(volume);
    if (kindOf(key) === Kind.position) return this.scan(key, keyAfter(key), 1).at(0)?.value;
    if (kindOf(key) === Kind.name) {
      const found = all.find(({ name }) => name === key.slice(prefixBytes));
      return found && encodeName(linkOf(found));
    }
    if (kindOf(key) !== Kind.inode) return undefined;
    // The kernel keeps a listing until this time changes.
    const changedMs = this.volumes.listChangedMs.get(volume) ?? all.at(-1)?.wallMs ?? 0;
    const inode = madeUp(folderOf(volume), rootOf(volume), changedMs);
    return encodeInode({ ...inode, nlink: 2 + all.length, size: all.length, nextPosition: idsPerVolume });
  }
}
