// What the passes of a repair share: reading the index in steps, changing it in small ARUs, and making inodes anew.
import { attempt, type MaybePromise } from '../../journal/api/attempt.js';
import { keyAfter, rootId, type KeyRange } from '../../journal/api/keys.js';
import { maxListBytes, type Entry, type Loss, type Need } from '../../journal/api/logical-disk.js';
import { nextTurn } from '../../layout/base/host.js';
import { accessBits, isDevice, isDirectory, isRegular, isSymlink } from '../base/modes.js';
import type { Ino, Owner } from '../base/types.js';
import { deleteDirent } from '../ops/directory.js';
import type { Dirent } from '../records/dirent.js';
import { Flag, newInode, type Inode } from '../records/inode.js';
import { targetKey } from '../records/keys.js';
import type { Inodes } from '../state/inode-store.js';
import type { Orphans } from '../state/orphans.js';
import { transact, type Transaction } from '../state/transaction.js';
import { Fault, putFinding } from './findings.js';

const entriesPerScan = 256;
/** For what has lost its own permissions, which may have been strict. */
export const privateMode = { directory: 0o700, file: 0o600 } as const;

export class RepairSteps {
  constructor(
    readonly inodes: Inodes,
    private readonly orphans: Orphans,
    readonly loss: Loss,
    /** Of all that the repair makes. */
    readonly owner: Owner,
  ) {}

  /** One ARU. Unless it says otherwise, a full pool takes it too. */
  transact<T>(operation: (transaction: Transaction) => T, need: Need = 'shrink'): MaybePromise<T> {
    return transact(
      this.inodes,
      this.orphans,
      need,
      (transaction) => ((transaction.heedsLocks = false), operation(transaction)),
      'tidying',
    );
  }

  /** An entry may have changed by the time it is used. */
  async *batches({ from, to }: KeyRange): AsyncGenerator<Entry[]> {
    for (let next = from; ; await nextTurn(this.inodes.clock)) {
      const entries = await attempt(() => this.inodes.disk.scan(next, to, entriesPerScan));
      yield entries;
      if (entries.length < entriesPerScan) return;
      next = keyAfter(entries[entriesPerScan - 1].key);
    }
  }

  async *entries(keys: KeyRange): AsyncGenerator<Entry> {
    for await (const entries of this.batches(keys)) yield* entries;
  }

  async hasData(ino: Ino): Promise<boolean> {
    return (await this.inodes.disk.seek(ino, 0, 'data')) < maxListBytes;
  }

  /**
   * An inode in place of a lost one, with no place and nothing counted; the caller saves it. Undefined if what made
   * the file what it was is lost too.
   */
  remake({ aru, now }: Transaction, ino: Ino, typeBits: number, hasData: boolean): Inode | undefined {
    const target = aru.get(targetKey(ino));
    const emptied = isRegular(typeBits) && !hasData && this.loss.mayHaveHeld(ino, 0, maxListBytes);
    if (emptied || isDevice(typeBits) || (isSymlink(typeBits) && target === undefined)) return undefined;
    const permissions = isSymlink(typeBits) ? accessBits : privateMode[isDirectory(typeBits) ? 'directory' : 'file'];
    const inode = newInode(ino, this.inodes.disk.epoch, typeBits | permissions, this.owner, now);
    inode.birth = undefined;
    inode.flags = Flag.xattrsByName;
    inode.nlink = isDirectory(typeBits) ? 2 : 1;
    inode.size = target?.length ?? 0;
    if (ino === rootId) inode.parent = rootId;
    putFinding(aru, ino, Fault.remade);
    return inode;
  }

  /** Removes a name of something that is no directory, and notes why. */
  dropName(transaction: Transaction, link: Dirent, fault: Fault): void {
    deleteDirent(transaction.aru, link);
    putFinding(transaction.aru, link.ino, fault, link);
    const directory = this.inodes.find(transaction.aru, link.parent);
    // A directory that was lost may have no inode, or no count, yet.
    if (!directory?.size) return;
    directory.size--;
    directory.mtime = transaction.now;
    transaction.save(directory);
  }
}
