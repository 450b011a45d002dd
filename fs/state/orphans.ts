// Decides when an inode dies: once it has neither a name nor a reference.
// - An inode with no name has an orphan record from the same ARU, so a crash cannot leak it.
// - Deleting an inode is one bounded ARU; the journal frees long data in the background.
// - A deletion that fails leaves its record for the next mount.
import { attempt, type MaybePromise } from '../../journal/api/attempt.js';
import { firstIdOf, lastIdOf, keyAfter, numberOf, tablesId, volumeOf } from '../../journal/api/keys.js';
import { maxListBytes, type Aru } from '../../journal/api/logical-disk.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { nextTurn } from '../../layout/base/host.js';
import { orphansPerStep } from '../base/limits.js';
import { isRegular, isSymlink } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import type { Inode } from '../records/inode.js';
import { endOfKind, inodeKey, Kind, orphanKey, targetKey } from '../records/keys.js';
import { deleteAllXattrs } from '../records/xattr.js';
import type { Inodes } from './inode-store.js';
import { ReferenceCounts } from './reference-counts.js';

export class Orphans {
  private readonly references = new ReferenceCounts();
  /** Orphans that are still referenced. */
  private readonly held = new Set<Ino>();
  /** Those of them that have never had a name. */
  private readonly linkable = new Set<Ino>();
  /** Orphans that wait for the deletion before them. */
  private readonly due = new Set<Ino>();
  private working: Promise<void> | undefined;
  private sweeping: Promise<void> | undefined;
  private closing = false;

  constructor(
    private readonly inodes: Inodes,
    private readonly warn?: (message: string) => void,
  ) {
    inodes.overlays.onFolded = (top) => void (this.held.has(top) || this.schedule(top));
  }

  /** Settles when the deletions under way have ended. */
  get deleting(): Promise<void> | undefined {
    return this.working ?? this.sweeping;
  }

  isReferenced(ino: Ino): boolean {
    return this.references.has(ino);
  }

  /** Of a volume, or of the slot of a snapshot. */
  isAnyReferenced(like: Ino): boolean {
    const volume = volumeOf(like);
    return this.references.hasAnyBetween(firstIdOf(volume), (firstIdOf(volume + 1) - 1) as Ino);
  }

  /** Of the same volume. */
  isAnyReferencedAfter(id: Ino): boolean {
    return this.references.hasAnyBetween((id + 1) as Ino, lastIdOf(volumeOf(id)));
  }

  retain(ino: Ino): void {
    this.references.add(ino);
  }

  forget(ino: Ino, count: number): void {
    if (!this.references.subtract(ino, count) || !this.held.delete(ino)) return;
    this.linkable.delete(ino);
    this.schedule(ino);
  }

  /** Disposes of an inode that loses its last name in this ARU. */
  abandon(aru: Aru, inode: Inode): void {
    if (!this.references.has(inode.ino)) return this.erase(aru, inode);
    this.hold(aru, inode);
  }

  /** Saves a new inode that has no name yet. */
  holdNameless(aru: Aru, inode: Inode): void {
    this.hold(aru, inode);
    aru.onEnd(() => this.linkable.add(inode.ino));
  }

  /** Such an inode gets its first name in this ARU. */
  adopt(aru: Aru, ino: Ino): void {
    if (!this.linkable.has(ino)) throw new DozeError('ENOENT', 'the file has been deleted');
    aru.delete(orphanKey(ino));
    aru.onEnd(() => (this.linkable.delete(ino), this.held.delete(ino)));
  }

  /** Starts to delete the orphans of earlier mounts, and of volumes that have been frozen. */
  sweep(): void {
    const sweeping = (this.sweeping?.then(() => this.sweepInSteps()) ?? this.sweepInSteps())
      .catch((error) => this.complain('the files that were open at the last crash', error))
      .finally(() => this.sweeping === sweeping && (this.sweeping = undefined));
    this.sweeping = sweeping;
  }

  async close(): Promise<void> {
    this.closing = true;
    this.references.clear();
    for (const ino of this.held) this.schedule(ino);
    this.held.clear();
    while (this.deleting) await this.deleting;
  }

  private hold(aru: Aru, inode: Inode): void {
    this.inodes.save(aru, inode);
    aru.put(orphanKey(inode.ino), '');
    aru.onEnd(() => this.held.add(inode.ino));
  }

  private async sweepInSteps(): Promise<void> {
    const { disk, clock } = this.inodes;
    for (let from = orphanKey(0); !this.closing && !disk.readOnly; await nextTurn(clock)) {
      const found = await attempt(() => disk.scan(from, endOfKind(tablesId, Kind.orphan), orphansPerStep));
      for (const { key } of found) {
        const ino = numberOf(key) as Ino;
        if (!this.held.has(ino)) await this.delete(ino);
        from = keyAfter(key);
      }
      if (found.length < orphansPerStep) return;
    }
  }

  private schedule(ino: Ino): void {
    if (this.working) return void this.due.add(ino);
    const waiting = this.delete(ino);
    if (waiting) this.working = this.workOff(waiting);
  }

  private async workOff(first: Promise<void>): Promise<void> {
    await first;
    for (const ino of this.due) {
      this.due.delete(ino);
      await this.delete(ino);
    }
    this.working = undefined;
  }

  /** Never fails. */
  private delete(ino: Ino): MaybePromise<void> {
    const failed = (error: unknown): void => this.complain(`inode ${ino}`, error);
    try {
      return attempt(() => {
        if (!this.inodes.volumes.isChangeable(ino)) return;
        const aru = this.inodes.disk.begin('shrink', 'tidying');
        // Its data lies over another file's.
        if (aru.get(orphanKey(ino))) return;
        const inode = this.inodes.find(aru, ino);
        if (inode?.nlink === 0) this.erase(aru, inode);
        aru.delete(orphanKey(ino));
        aru.end();
      })?.catch(failed);
    } catch (error) {
      return failed(error);
    }
  }

  erase(aru: Aru, inode: Inode): void {
    const { ino, mode } = inode;
    if (isRegular(mode) && this.inodes.sizeOf(inode) > 0) aru.cut(ino, 0, maxListBytes);
    if (isSymlink(mode)) aru.delete(targetKey(ino));
    deleteAllXattrs(aru, inode);
    this.inodes.quotas.account(aru, ino, undefined);
    aru.delete(inodeKey(ino));
    // What could not be copied down is of no use now.
    if (this.inodes.overlays.has(ino))
      aru.onEnd(() => this.inodes.clock.soon(() => void this.inodes.overlays.fold(ino)));
  }

  private complain(what: string, error: unknown): void {
    // A pool that has turned read-only has said why already.
    if (!this.inodes.disk.readOnly)
      this.warn?.(`could not free ${what}; the next mount tries again: ${messageOf(error)}`);
  }
}
