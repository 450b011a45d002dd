// Frees what only a deleted snapshot held. Nothing is tagged anew, so this never grows the index, and works on a full
// pool (invariant 8). The snapshot's list of changed ids says what is left to do after a crash.
import { Signal } from '../../layout/base/signal.js';
import { Chore } from '../../layout/pool/chore.js';
import { idOf, JournalKind, kindOf, numberOf, type Id } from '../api/keys.js';
import type { Arus } from '../data/aru.js';
import { release } from '../data/shares.js';
import type { SnapshotTable } from '../data/snapshot-table.js';
import { noteChanged } from '../data/versions.js';
import { decodePiece } from '../format/extent.js';
import { blindKey } from '../format/snapshot.js';
import { changedEnd, changedKey, decodeVersion } from '../format/version.js';
import { keysOfKinds, Steps } from './steps.js';

/** Deletes the versions and past pieces of an id that no snapshot sees. */
export async function prune(steps: Steps, id: Id): Promise<void> {
  const { snapshots } = steps.arus;
  await steps.each(keysOfKinds(id, JournalKind.version, JournalKind.past), (aru, entry, previous) => {
    if (kindOf(entry.key) === JournalKind.past) {
      const piece = decodePiece(entry);
      if (!snapshots.sees(id, piece.born, piece.kept!.tag)) release(aru, aru.lift(piece));
    } else {
      const [{ key, tag }, older] = [decodeVersion(entry), previous && decodeVersion(previous)];
      if (!snapshots.sees(idOf(key), older?.key === key ? older.tag : 0, tag)) aru.delete(entry.key);
    }
  });
}

export class Reaper {
  private readonly chore: Chore;
  private readonly steps: Steps;
  private readonly progressed = new Signal();
  private readonly snapshots: SnapshotTable;

  constructor(arus: Arus) {
    this.snapshots = arus.snapshots;
    this.steps = new Steps(arus);
    this.chore = new Chore(arus.lifecycle, 'Freeing a deleted snapshot', () => this.work());
    // Not before the history has been mended, if it needs that.
    for (const news of [arus.snapshots.doomed, arus.client.arrived])
      news.listen(() => arus.client.hasArrived && arus.snapshots.dying && this.chore.poke());
  }

  /** Of one volume, or of all. */
  async finish(volume?: number): Promise<void> {
    const { snapshots } = this;
    const isLeft = (): boolean =>
      volume === undefined
        ? snapshots.dying !== undefined
        : snapshots.lineOf(volume).all.some(({ isDying }) => isDying);
    while (this.steps.arus.client.hasArrived && isLeft())
      await Promise.race([this.progressed.next(), this.chore.run()]);
  }

  private async work(): Promise<void> {
    for (let dying; (dying = this.snapshots.dying); this.progressed.fire()) await this.reap(dying.id);
  }

  private async reap(dying: Id): Promise<void> {
    const { snapshots, steps } = this;
    const older = (): Id | undefined => snapshots.upTo(dying, dying, 'kept')?.id;
    for (let first = 0 as Id; ;) {
      const entry = await steps.once((aru) => aru.scan(changedKey(dying, first), changedEnd(dying), 1).at(0));
      if (!entry) break;
      const [id, heir] = [(first = numberOf(entry.key) as Id), older()];
      await prune(steps, id);
      await steps.once((aru) => {
        // What has been spared for the heir must be looked at again if that has been deleted too.
        if (older() !== heir) return;
        aru.delete(entry.key);
        if (heir === undefined || id > heir) return;
        noteChanged(aru, heir, id);
        aru.onEnd(() => snapshots.generation++);
      });
    }
    await steps.once((aru) => {
      const { heldBytes, isBlind } = snapshots.upTo(dying, dying, 'all')!;
      snapshots.addHeld(aru, (dying - 1) as Id, heldBytes);
      snapshots.remove(aru, dying);
      if (!isBlind || [...snapshots.bySlot.values()].some((it) => it.isBlind && it.id !== dying)) return;
      for (const [first] of snapshots.blindRanges) aru.delete(blindKey(first));
      aru.onEnd(() => (snapshots.blindRanges = []));
    });
  }
}
