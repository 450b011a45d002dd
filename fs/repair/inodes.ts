// The second pass of a repair. Afterwards each inode agrees with its records and its data, and one that needs a name
// has no place and a finding. A count is put right last, so that a pass that starts again sees the same fault.
import { attempt } from '../../journal/api/attempt.js';
import { endOfKeys, firstJournalKind, idOf, keyOf, numberOf, rootId, volumeOf } from '../../journal/api/keys.js';
import { maxListBytes, type View } from '../../journal/api/logical-disk.js';
import { nextTurn } from '../../layout/base/host.js';
import { isVolumeRoot } from '../base/inos.js';
import { isDirectory, isRegular, isSymlink, modeOfType, S_IFDIR, S_IFLNK, S_IFREG } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import { nowhere, setOwnBackref } from '../ops/backrefs.js';
import { linkAt } from '../ops/directory.js';
import { dropPrivileges } from '../ops/privileges.js';
import { applyModeToAcl } from '../ops/xattrs.js';
import { decodeParentKey, decodePosition, type Dirent } from '../records/dirent.js';
import { encodeInode, Flag, type Backref, type Inode } from '../records/inode.js';
import { endOfKind, keysOfKind, Kind, orphanKey, targetKey } from '../records/keys.js';
import { placeKey } from '../records/volume.js';
import { recountXattrs } from '../records/xattr.js';
import type { Transaction } from '../state/transaction.js';
import { awaitsName, Fault, putFinding } from './findings.js';
import { type RepairSteps } from './steps.js';

const inodesPerTurn = 256;
const groupAndOtherBits = 0o077;

export async function mendInodes(steps: RepairSteps): Promise<void> {
  const { disk, clock } = steps.inodes;
  for (let ino: Ino | undefined = rootId, count = 1; ino !== undefined; count++) {
    await new InodeRepair(steps, ino).run();
    if (count % inodesPerTurn === 0) await nextTurn(clock);
    const from = keyOf((ino + 1) as Ino, 0);
    const next = (await attempt(() => disk.scan(from, endOfKeys, 1))).at(0);
    ino = next && idOf(next.key);
  }
}

class InodeRepair {
  constructor(
    private readonly steps: RepairSteps,
    private readonly ino: Ino,
  ) {}

  async run(): Promise<void> {
    const { inodes } = this.steps;
    const inode = (await attempt(() => inodes.find(inodes.shown, this.ino))) ?? (await this.remakeNameless());
    if (!inode?.nlink) return this.erase();
    if (await this.isHollow(inode)) {
      await this.dropNames(Fault.gone);
      return this.erase();
    }
    await this.update((transaction, current) => this.mendXattrs(transaction, current));
    if (isRegular(inode.mode)) await this.mendData(inode);
    if (isDirectory(inode.mode)) await this.mendCounts();
    if (this.ino !== rootId) await this.mendPlaces();
  }

  /** All that it held is lost. */
  private async isHollow({ ino, mode, size, storedBytes }: Inode): Promise<boolean> {
    const { disk } = this.steps.inodes;
    if (isSymlink(mode)) return (await attempt(() => disk.get(targetKey(ino)))) === undefined;
    return size > 0 && storedBytes > 0 && !(await this.steps.hasData(ino));
  }

  /** Saves the inode only if `edit` has changed it. */
  private async update(edit: (transaction: Transaction, inode: Inode) => void): Promise<void> {
    await this.steps.transact((transaction) => {
      const inode = transaction.load(this.ino);
      const before = encodeInode(inode);
      edit(transaction, inode);
      if (encodeInode(inode) !== before) transaction.save(inode);
    });
  }

  /** No name tells its type, so its records must. */
  private async remakeNameless(): Promise<Inode | undefined> {
    const { ino, steps } = this;
    const hasData = await steps.hasData(ino);
    return steps.transact((transaction) => {
      const { aru } = transaction;
      if (aru.get(orphanKey(ino)) !== undefined) return undefined;
      const listed = isVolumeRoot(ino) || aru.scan(keyOf(ino, Kind.name), endOfKind(ino, Kind.position), 1).length > 0;
      const typeBits = listed ? S_IFDIR : hasData ? S_IFREG : S_IFLNK;
      const inode = steps.remake(transaction, ino, typeBits, hasData);
      if (inode) transaction.save(inode);
      return inode;
    });
  }

  /** The data goes first: without the inode, it would pass for a lost file's. */
  private async erase(): Promise<void> {
    const { ino, steps } = this;
    await steps.transact(({ aru }) => aru.cut(ino, 0, maxListBytes));
    for await (const { key } of steps.entries({ from: keyOf(ino, 0), to: keyOf(ino, firstJournalKind) })) {
      await steps.transact(({ aru }) => aru.delete(key));
    }
    await steps.transact(({ aru }) => aru.delete(orphanKey(ino)));
  }

  private mendXattrs({ aru }: Transaction, inode: Inode): void {
    const { xattrBytes, flags } = inode;
    recountXattrs(aru, inode);
    if (inode.xattrBytes < xattrBytes) putFinding(aru, inode.ino, Fault.xattrs);
    if (flags & ~inode.flags & Flag.accessAcl) {
      // The mode alone may let in those whom the ACL kept out.
      inode.mode &= ~groupAndOtherBits;
      putFinding(aru, inode.ino, Fault.acl);
    }
    if (inode.xattrBytes > xattrBytes) {
      // The inode is new, and so is its owner.
      applyModeToAcl(aru, inode);
      dropPrivileges(aru, inode, true);
    }
  }

  private async mendData({ ino, size: oldSize, storedBytes }: Inode): Promise<void> {
    const { bytes, end, doubtful } = await this.measure();
    if (bytes === storedBytes && end <= oldSize) return;
    // Only an inode that was made anew counts too little. It does not know its size, or which holes are its own.
    const remade = storedBytes < bytes;
    const size = remade ? end : oldSize;
    const incomplete = remade ? doubtful !== undefined : bytes < storedBytes && (await this.holeWithin(size));
    if (incomplete) await this.dropNames(Fault.withdrawn);
    await this.update(({ aru }, inode) => {
      inode.size = size;
      inode.storedBytes = bytes;
      // The record of a truncation that was still being freed is lost.
      if (end > size) aru.cut(ino, size, maxListBytes);
      if (!incomplete) return;
      const { from, to } = doubtful ?? { from: 0, to: size };
      putFinding(aru, ino, Fault.holes, { numbers: [from, remade ? to : Math.min(to, size)] });
      dropPrivileges(aru, inode, true);
      inode.nlink = 1;
    });
  }

  /** `doubtful` spans the holes that may have been data. */
  private async measure() {
    const { ino, steps } = this;
    const { disk } = steps.inodes;
    let doubtful: { from: number; to: number } | undefined;
    for (let bytes = 0, end = 0; ;) {
      const start = await disk.seek(ino, end, 'data');
      if (start > end && steps.loss.mayHaveHeld(ino, end, start)) doubtful = { from: doubtful?.from ?? end, to: start };
      if (start >= maxListBytes) return { bytes, end, doubtful };
      end = await disk.seek(ino, start, 'hole');
      bytes += end - start;
    }
  }

  private async holeWithin(size: number): Promise<boolean> {
    return (await this.steps.inodes.disk.seek(this.ino, 0, 'hole')) < size;
  }

  private async mendCounts(): Promise<void> {
    const { ino } = this;
    const counted = { entries: 0, subdirectories: 0, lastPosition: 0 };
    for await (const { key, value } of this.steps.entries(keysOfKind(ino, Kind.position))) {
      const { type, position } = decodePosition(ino, numberOf(key), value);
      counted.entries++;
      if (isDirectory(modeOfType(type))) counted.subdirectories++;
      counted.lastPosition = position;
    }
    await this.update(({ aru }, directory) => {
      const missing = directory.size - counted.entries;
      if (missing > 0) putFinding(aru, ino, Fault.fewerEntries, { numbers: [missing] });
      directory.size = counted.entries;
      directory.nlink = 2 + counted.subdirectories;
      directory.nextPosition = Math.max(directory.nextPosition, counted.lastPosition + 1);
    });
  }

  private async mendPlaces(): Promise<void> {
    const { ino, steps } = this;
    let further = 0;
    for await (const { key } of steps.entries(keysOfKind(ino, Kind.parent))) {
      if (await attempt(() => this.linkAt(steps.inodes.disk, decodeParentKey(key)))) further++;
      else await steps.transact(({ aru }) => aru.delete(key));
    }
    await this.update(({ aru }, inode) => {
      const named = this.linkAt(aru, inode) !== undefined;
      const names = further + Number(named);
      if (!named) {
        const other = aru.scan(keyOf(ino, Kind.parent), endOfKind(ino, Kind.parent), 1).at(0);
        if (isVolumeRoot(ino)) aru.delete(placeKey(volumeOf(ino)));
        if (other) aru.delete(other.key);
        else if (!awaitsName(aru, ino)) putFinding(aru, ino, Fault.nameless, { parent: inode.parent });
        setOwnBackref(inode, other ? decodeParentKey(other.key) : nowhere);
      }
      if (isDirectory(inode.mode)) return;
      const nlink = Math.max(1, names);
      if (nlink < inode.nlink) putFinding(aru, ino, Fault.fewerNames, { numbers: [inode.nlink - nlink] });
      inode.nlink = nlink;
    });
  }

  private async dropNames(fault: Fault): Promise<void> {
    const { ino, steps } = this;
    const drop = (transaction: Transaction, place: Backref): void => {
      const link = this.linkAt(transaction.aru, place);
      if (link) steps.dropName(transaction, link, fault);
    };
    await steps.transact((transaction) => drop(transaction, transaction.load(ino)));
    for await (const { key } of steps.entries(keysOfKind(ino, Kind.parent))) {
      await steps.transact((transaction) => {
        drop(transaction, decodeParentKey(key));
        transaction.aru.delete(key);
      });
    }
  }

  private linkAt(view: View, place: Backref): Dirent | undefined {
    const link = linkAt(view, place);
    return link?.ino === this.ino ? link : undefined;
  }
}
