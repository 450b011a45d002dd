// Checks the filesystem's records against each other, from a raw scan of the index. It shares only the codecs with fs/.
import assert from 'node:assert/strict';
import { isDirectory, isSymlink, typeOf } from '../../fs/base/modes.js';
import { oDurXattr, type Ino } from '../../fs/base/types.js';
import { decodeName, decodeParentKey, decodePosition, type Dirent } from '../../fs/records/dirent.js';
import { decodeInode, Flag, type Inode } from '../../fs/records/inode.js';
import { Kind } from '../../fs/records/keys.js';
import { decodeXattrHead, xattrCostOf } from '../../fs/records/xattr.js';
import { attempt } from '../../journal/api/attempt.js';
import {
  endOfKeys,
  firstJournalKind,
  idOf,
  JournalKind,
  keyAfter,
  kindOf,
  numberOf,
  prefixBytes,
  rootId,
  tablesId,
} from '../../journal/api/keys.js';
import type { LogicalDisk } from '../../journal/api/logical-disk.js';
import { decodeExtent } from '../../journal/format/extent.js';

const entriesPerScan = 200;
const noData = { bytes: 0, end: 0 };

export interface Records {
  readonly inode: Inode;
  target: string;
  readonly links: Map<string, Dirent>;
  readonly xattrs: Map<string, string>;
}

export interface Walk {
  /** Inodes that have a name. */
  readonly named: Map<Ino, Records>;
  readonly orphans: Set<Ino>;
  /** Lists that have data. */
  readonly lists: Map<Ino, typeof noData>;
}

const placeOf = ({ parent, position }: { parent: number; position: number }) => `${parent}@${position}`;

/** Throws at the first inconsistency. Nothing may change the pool's names meanwhile. */
export async function walk(disk: LogicalDisk): Promise<Walk> {
  const all = new Map<Ino, Records & { parents: string[]; positions: number; lengths: Map<string, number> }>();
  const orphans = new Set<Ino>();
  const lists: Walk['lists'] = new Map();
  for (let from = ''; ;) {
    const entries = await attempt(() => disk.scan(from, endOfKeys, entriesPerScan));
    for (const { key, value } of entries) {
      assert(key >= from, 'a scan is in order');
      from = keyAfter(key);
      const ino = idOf(key);
      const kind = kindOf(key);
      const suffix = key.slice(prefixBytes);
      if (kind === JournalKind.extent) {
        const { start, end } = decodeExtent({ key, value });
        lists.set(ino, { bytes: (lists.get(ino) ?? noData).bytes + end - start, end });
      } else if (kind >= firstJournalKind) {
        assert.equal(ino, tablesId);
      } else if (ino === tablesId) {
        assert.equal(kind, Kind.orphan);
        orphans.add(numberOf(key) as Ino);
      } else if (kind === Kind.inode) {
        const inode = decodeInode(ino, value);
        all.set(ino, {
          inode,
          target: '',
          links: new Map(),
          xattrs: new Map(),
          parents: [],
          positions: 0,
          lengths: new Map(),
        });
      } else {
        const records = all.get(ino);
        assert(records, `inode ${ino} is gone, but a record of kind ${kind} is left`);
        if (kind === Kind.target) records.target = value;
        else if (kind === Kind.parent) records.parents.push(placeOf(decodeParentKey(key)));
        else if (kind === Kind.name) records.links.set(suffix, decodeName(ino, suffix, value));
        else if (kind === Kind.xattr) {
          const { length, start } = decodeXattrHead(value);
          records.xattrs.set(suffix, start);
          records.lengths.set(suffix, length);
        } else if (kind === Kind.xattrPiece) {
          const name = suffix.slice(0, -2);
          assert(records.xattrs.has(name), `inode ${ino} has a stray piece of an xattr`);
          records.xattrs.set(name, records.xattrs.get(name) + value);
        } else {
          assert.equal(kind, Kind.position);
          const link = decodePosition(ino, numberOf(key), value);
          const named = records.links.get(link.name);
          assert(named?.ino === link.ino && named.position === link.position, `position ${placeOf(link)} has no name`);
          assert(link.position < records.inode.nextPosition, `position ${placeOf(link)} will be given out again`);
          records.positions++;
        }
      }
    }
    if (entries.length < entriesPerScan) break;
  }

  const named = new Map<Ino, Records>();
  const places = new Map<Ino, string[]>();
  if (all.has(rootId)) places.set(rootId, [`${rootId}@0`]);
  for (const ino of places.keys()) {
    named.set(ino, all.get(ino)!);
    for (const link of all.get(ino)!.links.values()) {
      const child = all.get(link.ino)?.inode;
      assert(child && typeOf(child.mode) === link.type, `the name at ${placeOf(link)} dangles`);
      places.set(link.ino, [...(places.get(link.ino) ?? []), placeOf(link)]);
    }
  }
  for (const [ino, { inode, links, parents, positions, target, xattrs, lengths }] of all) {
    const found = places.get(ino) ?? [];
    assert.equal(found.length === 0, orphans.has(ino), `inode ${ino} has either a name or an orphan record`);
    const claimed = inode.nlink === 0 ? parents : [placeOf(inode), ...parents];
    assert.equal(String(claimed.sort()), String(found.sort()), `inode ${ino} knows where its names are`);
    const subdirectories = [...links.values()].filter((link) => link.type === typeOf(inode.mode)).length;
    const nlink = isDirectory(inode.mode) && found.length === 1 ? 2 + subdirectories : found.length;
    assert.equal(inode.nlink, nlink, `inode ${ino} has the right link count`);
    assert.equal(positions, links.size, `each name in directory ${ino} has a position`);
    assert.equal(isDirectory(inode.mode) ? inode.size : 0, links.size, `directory ${ino} counts its entries`);
    assert.equal(isSymlink(inode.mode) ? inode.size : 0, target.length, `symlink ${ino} has its target`);
    let xattrBytes = 0;
    for (const [name, value] of xattrs) {
      assert.equal(value.length, lengths.get(name), `an xattr of inode ${ino} is whole`);
      xattrBytes += xattrCostOf(inode, name, value.length);
    }
    assert.equal(inode.xattrBytes, xattrBytes, `inode ${ino} counts its xattrs`);
    if (inode.flags & Flag.oDurSet) xattrs.set(oDurXattr, inode.flags & Flag.oDur ? '1' : '0');
  }
  for (const ino of orphans) assert(all.has(ino), `orphan ${ino} has an inode`);
  return { named, orphans, lists };
}

/** What is left over or miscounted, on a pool with no open file, no buffered data and no deletion under way. */
export function findLeaks({ named, orphans, lists }: Walk): string[] {
  const leaks = [...orphans].map((ino) => `orphan ${ino} has not been deleted`);
  for (const ino of lists.keys()) if (!named.has(ino)) leaks.push(`list ${ino} has data but no file`);
  for (const [ino, { inode }] of named) {
    const { bytes, end } = lists.get(ino) ?? noData;
    if (end > inode.size) leaks.push(`file ${ino} has data up to ${end}, past its size of ${inode.size}`);
    if (bytes !== inode.storedBytes) leaks.push(`file ${ino} holds ${bytes} bytes and counts ${inode.storedBytes}`);
  }
  return leaks;
}
