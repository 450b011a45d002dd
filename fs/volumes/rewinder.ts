// Takes a volume back to a snapshot, or to nothing. One ARU freezes it, and from then on callers see the outcome, across
// crashes too. The live records follow in steps. A rollback, a deletion and a transfer that is given up are all this.
import { Snapshot, present } from '../../journal/api/past.js';
import { DozeError } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import { rootOf } from '../base/inos.js';
import { isDirectory } from '../base/modes.js';
import { Ino } from '../base/types.js';
import { quote } from '../ops/directory.js';
import { storedInode } from '../records/inode.js';
import { orphanKey } from '../records/keys.js';
import { namedInode } from './changes.js';
import { Limits } from './limits.js';
import { mendNesting } from './nesting.js';
import { Snapshots } from './snapshots.js';
import { Workshop } from './workshop.js';

export class Rewinder {
  private readonly running = new Map<number, Promise<void>>();

  constructor(
    private readonly shop: Workshop,
    private readonly snapshots: Snapshots,
    private readonly limits: Limits,
  ) {
    shop.table.thaw = (volume) => this.thaw(volume);
  }

  async rollBack(volume: number, name: Bytes, dropsLater: boolean, acceptsLoss = false): Promise<void> {
    const { shop, snapshots } = this;
    const check = (): Snapshot => {
      const target = snapshots.named(volume, name);
      const later = shop.past.snapshotsOf(volume).filter(({ id }) => id > target.id);
      if (target.lacksData || target.isBlind)
        throw new DozeError(
          'EIO',
          `part of the snapshot ${quote(name)} has been lost, so copy what you need out of it instead`,
        );
      if (later.length > 0 && !dropsLater)
        throw new DozeError('ENOTEMPTY', `that would delete the later snapshots, from ${quote(later[0].name)} on`);
      snapshots.requireUnheld(later);
      return target;
    };
    check();
    await shop.alone(
      volume,
      'being rolled back',
      () => true,
      async () => {
        if (!acceptsLoss && (await shop.past.hasBadData(check().id, 'shown')))
          throw new DozeError(
            'EIO',
            `part of the snapshot ${quote(name)} cannot be read; see dozefs damaged, also with --snapshots. Copy what you need out of it instead; --accept-loss rolls back even so`,
          );
        await this.thaw(volume);
        await shop.requireForgotten(() => this.revivesHeldDirectory(check()));
        const { id } = await shop.changeInside(volume, 'shrink', (transaction) => {
          const target = check();
          transaction.load(rootOf(volume));
          shop.table.update(transaction.aru, volume, { frozenAt: target.id });
          return target;
        });
        await shop.announce(id, present);
        await this.resume(volume);
      },
    );
    await shop.inodes.disk.flush();
  }

  /** Ends a rollback or a deletion. The kernel has yet to hear of the volumes in it then. */
  async resume(volume: number): Promise<void> {
    const { shop } = this;
    const target = shop.table.isHidden(volume) ? undefined : shop.table.frozen.get(volume);
    await this.thaw(volume);
    if (target !== undefined) await shop.announce(target, present);
  }

  /** Settles once the volume is not frozen. */
  thaw(volume: number): Promise<void> {
    if (!this.shop.table.frozen.has(volume)) return Promise.resolve();
    const running = this.running.get(volume) ?? this.rewind(volume).finally(() => this.running.delete(volume));
    this.running.set(volume, running);
    return running;
  }

  /** Settles once a thaw that is under way has ended. */
  async settled(volume: number): Promise<void> {
    await this.running.get(volume);
  }

  /** The kernel would go on treating it as removed. */
  private async revivesHeldDirectory({ id }: Snapshot): Promise<boolean> {
    const { shop } = this;
    const isRevived = (ino: Ino): boolean =>
      isDirectory(namedInode(shop.viewOf(id), ino)?.mode ?? 0) && !namedInode(shop.inodes.disk, ino);
    for await (const ino of shop.idsIn(shop.past.between(id, present))) {
      if (ino > id) break;
      if (shop.orphans.isReferenced(ino) && (await shop.step(() => isRevived(ino)))) return true;
    }
    return false;
  }

  private async rewind(volume: number): Promise<void> {
    const { shop, snapshots, limits } = this;
    const { table, inodes } = shop;
    const target = table.frozen.get(volume)!;
    await shop.change('shrink', ({ aru }) => table.update(aru, volume, { transfer: undefined }));
    await inodes.disk.pushAll();
    for (const later of shop.past.snapshotsOf(volume).filter(({ id }) => id > target))
      await shop.change('shrink', ({ aru }) => snapshots.drop(aru, later));

    const view = shop.viewOf(target);
    await shop.past.restore(target, (aru, ino) => {
      // It was open without a name when the snapshot was taken.
      if (unlessLost(() => storedInode(view, ino))?.nlink === 0) aru.put(orphanKey(ino), '');
      else if (aru.get(orphanKey(ino)) !== undefined) aru.delete(orphanKey(ino));
    });

    if (table.isHidden(volume)) {
      await limits.removeAll(volume);
      await shop.change('shrink', ({ aru }) => (table.remove(aru, volume), shop.past.removeVolume(aru, volume)));
    } else {
      await mendNesting(shop, volume);
      await limits.forgetCounts(volume);
      await shop.change('shrink', ({ aru }) => table.update(aru, volume, { frozenAt: undefined }));
      shop.orphans.sweep();
      limits.resume(volume);
    }
  }
}

/** Index nodes may have been given up since the volume was frozen. The repair that follows finds the orphans then. */
function unlessLost<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof DozeError) return undefined;
    throw error;
  }
}
