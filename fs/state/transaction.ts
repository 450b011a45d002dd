// One run of an operation that changes the filesystem. It may be dropped and run again, so until its ARU has ended
// it must leave no trace that matters.
import { attempt, Wait, type MaybePromise } from '../../journal/api/attempt.js';
import type { Aru, Manner, Need } from '../../journal/api/logical-disk.js';
import type { Ino, Time } from '../base/types.js';
import { anyLock, refuseLocked } from '../records/file-flags.js';
import type { Inode } from '../records/inode.js';
import type { Inodes } from './inode-store.js';
import type { Orphans } from './orphans.js';

export class Transaction {
  readonly aru: Aru;
  readonly now: Time;
  /** A repair or a transfer does not stop at what chattr has locked, or at a quota. */
  heedsLocks = true;
  /** Gives new inodes their numbers, where those have been promised. */
  promisedIno: ((volume: number) => Ino) | undefined;

  constructor(
    readonly inodes: Inodes,
    readonly orphans: Orphans,
    /** Files that an earlier run of this operation has pushed. */
    private readonly pushed: Ino[],
    begin: () => Aru,
  ) {
    inodes.requireWritable();
    this.aru = begin();
    this.now = inodes.now();
  }

  load(ino: Ino): Inode {
    return this.inodes.load(this.aru, ino);
  }

  /** Throws EPERM if the inode has one of these flags of chattr's. */
  refuseLocked(inode: Inode, locks = anyLock): Inode {
    if (this.heedsLocks) refuseLocked(inode, locks);
    return inode;
  }

  /** Saves an inode as changed now. */
  save(inode: Inode): void {
    inode.ctime = this.now;
    this.inodes.save(this.aru, inode);
    if (this.inodes.watchers.size > 0) this.aru.onEnd(() => this.inodes.noteChanged(inode.ino));
  }

  /** Waits until the file has no buffered data, so that this ARU follows all of it. */
  pushAll(ino: Ino): void {
    const { disk } = this.inodes;
    // Even a push that ends at once has changed the inode, so the operation starts again.
    if (disk.buffered(ino)) throw new Wait(Promise.resolve(disk.push(ino)));
  }

  /** The same for the data written before the operation began. A busy writer cannot hold it up. */
  pushOnce(ino: Ino): void {
    if (!this.inodes.disk.buffered(ino) || this.pushed.includes(ino)) return;
    this.pushed.push(ino);
    this.pushAll(ino);
  }
}

export function transact<T>(
  inodes: Inodes,
  orphans: Orphans,
  need: Need,
  operation: (transaction: Transaction) => T,
  manner?: Manner,
): MaybePromise<T> {
  const pushed: Ino[] = [];
  return attempt(() => {
    const transaction = new Transaction(inodes, orphans, pushed, () => inodes.disk.begin(need, manner));
    const result = operation(transaction);
    transaction.aru.end();
    return result;
  });
}
