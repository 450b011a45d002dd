// What the work on volumes and snapshots shares: making changes, going over ids, and having a volume to oneself.
import { MaybePromise, attempt } from '../../journal/api/attempt.js';
import { Id, keyAfter, prefixBytes, rootId } from '../../journal/api/keys.js';
import { Need, View } from '../../journal/api/logical-disk.js';
import { Past, present, Differences } from '../../journal/api/past.js';
import { DozeError, asFault } from '../../layout/base/errors.js';
import { nextTurn, sleep } from '../../layout/base/host.js';
import { Bytes } from '../../layout/base/packing.js';
import { localOf } from '../base/inos.js';
import { Ino } from '../base/types.js';
import { pathOf, quote } from '../ops/directory.js';
import { keysOfKind, Kind } from '../records/keys.js';
import { Handles, OpenFile } from '../state/handles.js';
import { Inodes } from '../state/inode-store.js';
import { Orphans } from '../state/orphans.js';
import { Transaction, transact } from '../state/transaction.js';
import { VolumeTable } from '../state/volume-table.js';

const stepsPerTurn = 64;
/** The kernel tells of the inodes that it drops a little later. */
const [forgetPollMs, forgetLimitMs] = [250, 3000];

export class Workshop {
  closing = false;
  private steps = 0;

  constructor(
    readonly inodes: Inodes,
    readonly orphans: Orphans,
    readonly handles: Handles,
    readonly warn: (message: string) => void = () => {},
  ) {}

  get past(): Past {
    return this.inodes.disk.past;
  }

  get table(): VolumeTable {
    return this.inodes.volumes;
  }

  /** One step of something long. `work` may wait. */
  async step<T>(work: () => MaybePromise<T>): Promise<T> {
    if (++this.steps % stepsPerTurn === 0) await nextTurn(this.inodes.clock);
    return attempt(() => (this.requireOpen(), work()));
  }

  /** One ARU. With `shrink`, a full pool takes it too. */
  change<T>(need: Need, operation: (transaction: Transaction) => T): Promise<T> {
    return this.step(() =>
      transact(this.inodes, this.orphans, need, (it) => (this.requireOpen(), operation(it)), 'tidying'),
    );
  }

  /** The same, for the work that has frozen or taken a volume. */
  changeInside<T>(volume: number, need: Need, operation: (transaction: Transaction) => T): Promise<T> {
    return this.change(need, (transaction) => {
      this.table.insiders.set(transaction.aru, volume);
      transaction.heedsLocks = false;
      return operation(transaction);
    });
  }

  /** A snapshot, the live records for `present`, or nothing for a volume's first id. */
  viewOf(state: Id): View {
    if (state === present) return this.inodes.disk;
    return localOf(state) === 0 ? { get: () => undefined, scan: () => [] } : this.past.viewOf(state);
  }

  async *idsIn(differences: Differences, first = 0 as Id): AsyncGenerator<Id> {
    for (
      let next = first, id;
      (id = await this.step(() => differences.idFrom(next))) !== undefined;
      next = (id + 1) as Id
    )
      yield id;
  }

  /** For a directory that the older state has. */
  async *namesIn(differences: Differences, directory: Ino): AsyncGenerator<Bytes> {
    const keys = keysOfKind(directory, Kind.name);
    for (
      let { from } = keys, key;
      (key = await this.step(() => differences.keyIn({ ...keys, from }))) !== undefined;
      from = keyAfter(key)
    )
      yield key.slice(prefixBytes);
  }

  /** Keeps callers from changing the volume while `work` runs. All that they have written is stored first. */
  async alone<T>(
    volume: number,
    doing: string,
    isInTheWay: (file: OpenFile) => boolean,
    work: () => Promise<T>,
  ): Promise<T> {
    const { table, inodes } = this;
    await attempt(() => inodes.requireWritable());
    table.requireFree(volume);
    table.taken.set(volume, doing);
    try {
      const open = this.handles.within(volume).find(isInTheWay);
      if (open) {
        const path = await attempt(() => pathOf(inodes, open.ino));
        throw new DozeError(
          'EBUSY',
          `${path ? quote(path) : 'a deleted file'} in the pool is open; stop the programs that use the volume`,
        );
      }
      await attempt(() => inodes.overlays.requireFoldedIn(volume));
      await inodes.disk.pushAll();
      return await work();
    } finally {
      table.taken.delete(volume);
      if (!this.closing) this.orphans.sweep();
      table.changed.make(volume);
    }
  }

  /** For work that gives life to deleted inodes' numbers. FUSE names an inode by its number alone. */
  async requireForgotten(isHeld: () => MaybePromise<boolean>): Promise<void> {
    for (let waitedMs = 0; await isHeld(); waitedMs += forgetPollMs) {
      if (waitedMs >= forgetLimitMs)
        throw new DozeError(
          'EBUSY',
          'a program still uses a deleted file or directory of the volume; end it, and try again',
        );
      await sleep(this.inodes.clock, forgetPollMs);
    }
  }

  /** Tells the kernel and the open units of what has changed behind their backs. */
  async announce(since: Id, until: Id): Promise<void> {
    const differences = this.past.between(since, until);
    for await (const id of this.idsIn(differences)) {
      if (id !== rootId && !this.orphans.isReferenced(id)) continue;
      const { cache } = this.inodes.cachedHoles;
      this.inodes.noteChanged(id);
      if (cache && id < since)
        for await (const name of this.namesIn(differences, id)) await cache.nameChanged(id, name);
      await cache?.inodeChanged(id);
    }
  }

  async announceName(parent: Ino, name: Bytes): Promise<void> {
    const { cache } = this.inodes.cachedHoles;
    await cache?.nameChanged(parent, name);
    await cache?.inodeChanged(parent);
  }

  /** For work that nobody waits for. The next mount takes it up again. */
  inBackground(what: string, work: Promise<unknown>): void {
    work.catch((error: unknown) => {
      if (!this.closing && !this.inodes.disk.readOnly) this.warn(`${what} failed: ${asFault(error).message}`);
    });
  }

  private requireOpen(): void {
    if (this.closing) throw new DozeError('ECANCELED', 'the pool is being closed');
  }
}
