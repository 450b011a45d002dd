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
  keyOf,
  kindOf,
  numberOf,
  prefixBytes,
  rootId,
  tablesId,
  volumeOf,
} from '../../journal/api/keys.js';
import type { Entry, View } from '../../journal/api/logical-disk.js';
import { decodePiece } from '../../journal/format/extent.js';
import { isVolumeRoot, rootOf } from '../../fs/base/inos.js';
import { decodeVolume, decodePlace } from '../../fs/records/volume.js';
import { DiskWithPast } from '../../journal/api/past.js';
import { Place } from '../sweeps/layout.js';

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
  /** There is some trace of a snapshot, a volume, a clone or a quota. */
  readonly hasHistory: boolean;
  /** Lists that have data. */
  readonly lists: Map<Ino, typeof noData>;
}

const placeOf = ({ parent, position }: { parent: number; position: number }) => `${parent}@${position}`;

const historyKinds = [JournalKind.version, JournalKind.past, JournalKind.share, JournalKind.changed];

export async function* entriesOf(disk: View, from = '', to = endOfKeys): AsyncGenerator<Entry[]> {
  for (let next = from; ;) {
    const entries = await attempt(() => disk.scan(next, to, entriesPerScan));
    for (const { key } of entries) {
      assert(key >= next, 'a scan is in order');
      next = keyAfter(key);
    }
    yield entries;
    if (entries.length < entriesPerScan) return;
  }
}

/** The index, but of a frozen volume the records that callers see. It fills in `frozen` first. */
async function* shownEntries(disk: DiskWithPast, frozen: Map<number, Ino>): AsyncGenerator<Entry[]> {
  for await (const entries of entriesOf(disk, keyOf(tablesId, Kind.volume), keyOf(tablesId, Kind.volume + 1))) {
    for (const { key, value } of entries) {
      const { frozenAt } = decodeVolume(value);
      if (frozenAt !== undefined) frozen.set(numberOf(key), frozenAt);
    }
  }
  let last = tablesId;
  for await (const entries of entriesOf(disk)) {
    if (frozen.size === 0) yield entries;
    for (const entry of frozen.size > 0 ? entries : []) {
      const id = idOf(entry.key);
      const frozenAt = id === tablesId ? undefined : frozen.get(volumeOf(id));
      if (frozenAt === undefined) yield [entry];
      else if (id !== last && id < frozenAt)
        yield* entriesOf(disk.past.viewOf(frozenAt), keyOf(id, 0), keyOf(id, firstJournalKind));
      last = id;
    }
  }
}

/** Throws at the first inconsistency. Nothing may change the pool's names meanwhile. */
export async function walk(disk: DiskWithPast): Promise<Walk> {
  const all = new Map<Ino, Records & { parents: string[]; positions: number; lengths: Map<string, number> }>();
  const orphans = new Set<Ino>();
  const lists: Walk['lists'] = new Map();
  const frozen = new Map<number, Ino>();
  let hasHistory = false;
  const [entered, nested] = [new Map<number, Place>(), new Map<number, Place>()];
  for await (const entries of shownEntries(disk, frozen)) {
    for (const { key, value } of entries) {
      const ino = idOf(key);
      const kind = kindOf(key);
      hasHistory ||= kind >= JournalKind.version || (kind >= Kind.volume && kind < firstJournalKind);
      const suffix = key.slice(prefixBytes);
      if (kind === JournalKind.extent) {
        const { start, end } = decodePiece({ key, value });
        lists.set(ino, { bytes: (lists.get(ino) ?? noData).bytes + end - start, end });
      } else if (kind >= firstJournalKind) {
        assert(ino === tablesId || historyKinds.includes(kind), `id ${ino} has an entry of kind ${kind}`);
      } else if (ino === tablesId) {
        assert([Kind.orphan, Kind.volume, Kind.place, Kind.quota].includes(kind), `a table of kind ${kind} is left`);
        if (kind === Kind.orphan && !frozen.has(volumeOf(numberOf(key) as Ino))) orphans.add(numberOf(key) as Ino);
        if (kind === Kind.place) entered.set(numberOf(key), decodePlace(value));
      } else if (kind === Kind.inode) {
        const inode = decodeInode(ino, value);
        const place = isVolumeRoot(ino) && entered.get(volumeOf(ino));
        if (place) [inode.parent, inode.position] = [place.parent, place.position];
        if (inode.nlink === 0 && frozen.has(volumeOf(ino))) orphans.add(ino);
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
        else if (kind === Kind.nested) nested.set(numberOf(key), decodePlace(value));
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
  }

  const named = new Map<Ino, Records>();
  const places = new Map<Ino, string[]>();
  if (all.has(rootId)) places.set(rootId, [`${rootId}@0`]);
  for (const ino of places.keys()) {
    named.set(ino, all.get(ino)!);
    for (const link of all.get(ino)!.links.values()) {
      const child = all.get(link.ino)?.inode;
      assert(child && typeOf(child.mode) === link.type, `the name at ${placeOf(link)} dangles`);
      if (isVolumeRoot(link.ino)) assert.deepEqual(nested.get(volumeOf(link.ino)), entered.get(volumeOf(link.ino)));
      else assert.equal(volumeOf(link.ino), volumeOf(ino), `the name at ${placeOf(link)} stays in its volume`);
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
  for (const volume of nested.keys())
    assert(named.has(rootOf(volume)), `volume ${volume} has the entry that is on record`);
  return { named, orphans, lists, hasHistory };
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
