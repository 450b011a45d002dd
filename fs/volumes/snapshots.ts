// Takes and deletes snapshots.
import { attempt, Wait } from '../../journal/api/attempt.js';
import { Id, firstIdOf, volumeOf, rootId } from '../../journal/api/keys.js';
import { View, RecordAru } from '../../journal/api/logical-disk.js';
import { Snapshot, present, maxSnapshots, SnapshotDetails } from '../../journal/api/past.js';
import { DozeError } from '../../layout/base/errors.js';
import { sleep } from '../../layout/base/host.js';
import { Bytes } from '../../layout/base/packing.js';
import { uuidBytes } from '../../journal/api/past.js';
import { rootOf, snapshotsName, maxSlot, pastIno } from '../base/inos.js';
import { maxNameBytes } from '../base/limits.js';
import { quote, findDirent } from '../ops/directory.js';
import { isValidName } from '../records/dirent.js';
import { Transaction } from '../state/transaction.js';
import { Workshop } from './workshop.js';
import { storedInode } from '../records/inode.js';

const maxTraces = 1000;

/** The default format of Samba's shadow_copy2. */
export const nameOfTime = (wallMs: number): Bytes =>
  `@GMT-${new Date(wallMs).toISOString().slice(0, 19).replace(/[-:]/g, '.').replace('T', '-')}`;

export function checkSnapshotName(name: Bytes): void {
  if (!isValidName(name))
    throw new DozeError(
      'EINVAL',
      `${quote(name)} cannot name a snapshot: it must be a file's name, of ${maxNameBytes} bytes at most and without "/"`,
    );
}

export class Snapshots {
  /** Those that are being sent, once for each stream. */
  private readonly held: Id[] = [];
  private lastSlot = 0;

  constructor(private readonly shop: Workshop) {}

  find(volume: number, name: Bytes): Snapshot | undefined {
    return this.shop.past.snapshotsOf(volume).find((it) => it.name === name);
  }

  named(volume: number, name: Bytes): Snapshot {
    const found = this.find(volume, name);
    if (!found) throw new DozeError('ENOENT', `the volume has no snapshot ${quote(name)}; see dozefs snapshot list`);
    return found;
  }

  /** Whether the volume may differ from its newest snapshot, buffered data aside. May wait. */
  hasChanged(volume: number): boolean {
    const { past, inodes } = this.shop;
    const newest = past.snapshotsOf(volume).at(-1);
    if (!newest) return true;
    const differences = past.between(newest.id, present);
    let id = differences.idFrom(firstIdOf(volume));
    // A file that has come and gone leaves a trace for as long as another has its data.
    for (let left = maxTraces; id !== undefined && id > newest.id && left > 0; left--) {
      if (storedInode(inodes.disk, id)) break;
      id = differences.idFrom((id + 1) as Id);
    }
    return id !== undefined;
  }

  /** What is lost of the index would pass for unchanged. */
  requireComparable(snapshot: Snapshot): Snapshot {
    if (!snapshot.isBlind) return snapshot;
    throw new DozeError(
      'EIO',
      `part of the snapshot ${quote(snapshot.name)} has been lost, so it can be neither sent nor compared; take a new one, and send that whole`,
    );
  }

  /** It has all that was written before the call, and is durable on return. */
  async create(volume: number, name?: Bytes, isAutomatic = false): Promise<Snapshot> {
    const { shop } = this;
    const { disk, clock, overlays } = shop.inodes;
    if (name !== undefined) checkSnapshotName(name);
    await attempt(() => shop.inodes.requireWritable());
    await shop.past.enable();
    await disk.pushAll();
    const snapshot = await shop.change('grow', (transaction) => {
      transaction.load(rootOf(volume));
      overlays.requireFoldedIn(volume);
      const wallMs = Math.floor(clock.wallMs());
      if (name === undefined && this.find(volume, nameOfTime(wallMs))) throw new Wait(sleep(clock, 1000));
      const uuid = disk.randomBytes(uuidBytes).toString('latin1');
      return this.take(transaction, volume, { name: name ?? nameOfTime(wallMs), wallMs, uuid, isAutomatic });
    });
    await disk.flush();
    return snapshot;
  }

  /** May wait. */
  checkRoomFor(view: View, volume: number, name: Bytes): void {
    if (this.find(volume, name)) throw new DozeError('EEXIST', `the volume has a snapshot ${quote(name)} already`);
    if (findDirent(view, rootOf(volume), snapshotsName))
      throw new DozeError(
        'EEXIST',
        `snapshots appear in ${snapshotsName}, and the volume has a file of that name; rename it`,
      );
    if (this.shop.past.count >= maxSnapshots)
      throw new DozeError('ENOSPC', `a pool may have ${maxSnapshots} snapshots; delete some`);
  }

  take({ aru }: Transaction, volume: number, given: Omit<SnapshotDetails, 'slot'>, givenId?: Id): Snapshot {
    this.checkRoomFor(aru, volume, given.name);
    const details = { ...given, slot: this.freeSlot() };
    const id = this.shop.past.take(aru, volume, details, givenId);
    this.noteListChanged(aru, volume);
    return { ...details, id, heldBytes: 0, isDying: false, lacksData: false, isBlind: false };
  }

  /** Deletes none unless all exist. What only they held is freed in the background. */
  async delete(volume: number, names: readonly Bytes[]): Promise<void> {
    const doomed = names.map((name) => this.named(volume, name));
    this.requireUnheld(doomed);
    for (const snapshot of doomed) {
      await this.shop.change('shrink', ({ aru }) => {
        const { table } = this.shop;
        this.requireUnheld([snapshot]);
        // A transfer may be waiting for the room, and needs only its base.
        const { transfer, frozenAt } = table.recordOf(volume);
        if (!transfer || frozenAt === snapshot.id) table.requireFree(volume);
        if (table.frozen.get(volume) === snapshot.id) table.requireChangeable(rootOf(volume));
        this.drop(aru, snapshot);
      });
    }
    await this.shop.inodes.disk.flush();
  }

  /** May wait. */
  drop(aru: RecordAru, { id, slot }: Snapshot): void {
    const now = this.shop.past.inSlot(slot);
    if (now?.id !== id || now.isDying) return;
    this.shop.past.drop(aru, id);
    this.noteListChanged(aru, volumeOf(id));
  }

  isHeld({ id }: Snapshot): boolean {
    return this.held.includes(id);
  }

  requireUnheld(snapshots: readonly Snapshot[]): void {
    const held = snapshots.find((it) => this.isHeld(it));
    if (held) throw new DozeError('EBUSY', `the snapshot ${quote(held.name)} is being sent or compared`);
  }

  /** Keeps these from being deleted while `work` goes through them. */
  async *holding<T>(snapshots: readonly Snapshot[], work: AsyncIterable<T>): AsyncGenerator<T> {
    const { shop, held } = this;
    const doomed = snapshots.find(({ id }) => id > (shop.table.frozen.get(volumeOf(id)) ?? Infinity));
    if (doomed) throw new DozeError('EBUSY', `a rollback is about to delete the snapshot ${quote(doomed.name)}`);
    const { past } = shop;
    // The work's views are of an engine that has stopped then.
    const requireSameMount = (): void => {
      if (shop.past !== past)
        throw new DozeError('ECANCELED', 'the pool has been remounted meanwhile; run the command again');
    };
    held.push(...snapshots.map(({ id }) => id));
    try {
      for await (const it of work) {
        yield it;
        requireSameMount();
      }
      requireSameMount();
    } catch (error) {
      requireSameMount();
      throw error;
    } finally {
      for (const { id } of snapshots) held.splice(held.indexOf(id), 1);
    }
  }

  /** The kernel may still know inodes of a snapshot that is gone, and must not meet their numbers again. */
  private freeSlot(): number {
    for (let tried = 0; tried < maxSlot; tried++) {
      const slot = (this.lastSlot = (this.lastSlot % maxSlot) + 1);
      if (!this.shop.past.inSlot(slot) && !this.shop.orphans.isAnyReferenced(pastIno(slot, rootId))) return slot;
    }
    throw new DozeError('ENOSPC', 'too many deleted snapshots are still in use; unmount the pool, and mount it again');
  }

  private noteListChanged(aru: RecordAru, volume: number): void {
    const { listChangedMs } = this.shop.table;
    aru.onEnd(() =>
      listChangedMs.set(volume, Math.max(this.shop.inodes.clock.wallMs(), (listChangedMs.get(volume) ?? 0) + 1)),
    );
  }
}
