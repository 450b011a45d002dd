// The face that snapshots and volumes show to fs/.
import { assert, DozeError } from '../../layout/base/errors.js';
import { Feature, hasFeature } from '../../layout/format/features.js';
import type { Chain } from '../../layout/pool/chain.js';
import { Wait } from '../api/attempt.js';
import { firstIdOf, keyOf, lastIdOf, maxVolumes, volumeOf, type Id } from '../api/keys.js';
import type { RecordAru, View } from '../api/logical-disk.js';
import {
  present,
  type Differences,
  type Past,
  type PastView,
  type Restoring,
  type Snapshot,
  type SnapshotDetails,
} from '../api/past.js';
import type { Arus } from '../data/aru.js';
import type { Cuts } from '../data/cuts.js';
import type { ListReader } from '../data/list-reader.js';
import type { SnapshotTable } from '../data/snapshot-table.js';
import { VolumeDifferences } from './differences.js';
import { SnapshotView } from './past-view.js';
import type { Reaper } from './reaper.js';
import { restore } from './restore.js';
import { Steps } from './steps.js';

export class History implements Past {
  isEnabled = false;
  private readonly chain: Chain;
  private readonly snapshots: SnapshotTable;
  private readonly index: View;

  constructor(
    private readonly arus: Arus,
    private readonly cuts: Cuts,
    private readonly reader: ListReader,
    private readonly reaper: Reaper,
    readonly hasBadData: Past['hasBadData'],
  ) {
    ({
      snapshots: this.snapshots,
      lifecycle: { chain: this.chain },
      ledger: { index: this.index },
    } = arus);
    // A disk that was away may lack it, and a writable mount writes every label.
    this.isEnabled = hasFeature(this.chain.pool.features, Feature.snapshots);
  }

  async enable(): Promise<void> {
    if (this.isEnabled) return;
    this.arus.lifecycle.requireWritable();
    await this.arus.lifecycle.track(this.chain.enable(Feature.snapshots));
    this.isEnabled = true;
  }

  offerToEnable(): Promise<void> | undefined {
    return this.isEnabled || this.chain.members.some(({ drive }) => drive.asleep) ? undefined : this.enable();
  }

  snapshotsOf(volume: number): readonly Snapshot[] {
    return this.snapshots.lineOf(volume).kept;
  }

  inSlot(slot: number): Snapshot | undefined {
    return this.snapshots.bySlot.get(slot);
  }

  get count(): number {
    return this.snapshots.bySlot.size;
  }

  viewOf(snapshot: Id): PastView {
    return new SnapshotView(this.index, this.snapshots, this.reader, snapshot);
  }

  /** Shares outlast their volume, and keep its number from being used again. */
  freeVolume(first: number, isInUse: (volume: number) => boolean): number | undefined {
    for (let nth = 0; nth < maxVolumes; nth++) {
      const volume = (first + nth) % maxVolumes;
      if (volume === 0 || this.snapshots.leads.has(volume) || this.snapshots.lineOf(volume).all.length > 0) continue;
      if (isInUse(volume)) continue;
      if (this.index.scan(keyOf(firstIdOf(volume), 0), keyOf((lastIdOf(volume) + 1) as Id, 0), 1).length === 0)
        return volume;
    }
    return undefined;
  }

  get volumes(): number[] {
    return [...new Set([0, ...this.snapshots.leads.keys()])];
  }

  addVolume(aru: RecordAru, volume: number): void {
    assert(this.isEnabled, 'a feature is enabled before it is used');
    this.snapshots.passOver(aru, firstIdOf(volume));
  }

  removeVolume(aru: RecordAru, volume: number): void {
    this.snapshots.removeVolume(aru, volume);
  }

  take(aru: RecordAru, volume: number, details: SnapshotDetails, given?: Id): Id {
    const { snapshots } = this;
    assert(this.isEnabled, 'a feature is enabled before it is used');
    // It would see what the cut has not freed yet.
    const cutting = this.cuts.inVolume(volume);
    if (cutting) throw new Wait(cutting);
    const id = given ?? snapshots.allocateId(volume);
    if (id <= (snapshots.lineOf(volume).all.at(-1)?.id ?? 0))
      throw new DozeError('EINVAL', 'the volume has a newer snapshot');
    if (given) snapshots.passOver(aru, given);
    snapshots.save(aru, { ...details, id, heldBytes: 0, isDying: false, lacksData: false, isBlind: false });
    return id;
  }

  drop(aru: RecordAru, snapshot: Id): void {
    this.snapshots.update(aru, snapshot, () => ({ isDying: true }));
  }

  async settled(volume: number): Promise<void> {
    for (let cutting; (cutting = this.cuts.inVolume(volume));) await cutting;
    await this.reaper.finish(volume);
  }

  between(since: Id, until: Id): Differences {
    return new VolumeDifferences(this.index, this.snapshots, since, until);
  }

  restore(snapshot: Id, restoring: Restoring): Promise<void> {
    const work = async (): Promise<void> => {
      await this.settled(volumeOf(snapshot));
      await restore(new Steps(this.arus), snapshot, this.between(snapshot, present), restoring);
    };
    return this.arus.lifecycle.track(work());
  }
}
