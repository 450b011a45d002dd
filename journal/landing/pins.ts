// Keeps pinned files in the flash cache. They move to the hard disks like any other, so the SSD holds only a copy for long.
// The owner says which lists are pinned. The index has a hint for each that it has said so of, and losing one costs only that.

import { nextTurn } from '../../layout/base/host.js';
import { Bytes } from '../../layout/base/packing.js';
import { Store } from '../../layout/cache/cached-store.js';
import { advance, type Address } from '../../layout/format/geometry.js';
import { Chore } from '../../layout/pool/chore.js';
import { MaybePromise, attempt } from '../api/attempt.js';
import { Id, numberedKey, tablesId, JournalKind, keyOf, keyAfter, numberOf } from '../api/keys.js';
import { Arus } from '../data/aru.js';
import { linkOf } from '../data/lost-data.js';
import { chunksOf } from '../format/blob-check.js';
import { dataAddressOf } from '../format/blob.js';
import { Extent } from '../format/extent.js';
import { shownExtentsOf } from '../index/extent-scan.js';

const hintsPerStep = 256;
const keyOfHint = (list: Id): Bytes => numberedKey(tablesId, JournalKind.pin, list);
const endOfHints = keyOf(tablesId, JournalKind.pin + 1);

/** Whether the cache follows at once: not at all, only by fetching the list, or also by letting it go. */
const urgencies = ['later', 'if pinned', 'now'] as const;
type Urgency = (typeof urgencies)[number];
type Pin = (address: Address, bytes: number) => MaybePromise<void>;

export class Pins {
  /** Of the pinned files, what lies on the hard disks. It is as of the last time that all were gone through. */
  bytes = 0;
  /** Lists whose pin is in question. */
  private readonly noted = new Map<Id, Urgency>();
  private isRenewalDue = false;
  /** It may be empty, so its renewal wakes the disks that it needs. */
  private isCacheNew = false;
  private readonly chore: Chore;

  constructor(
    private readonly arus: Arus,
    private readonly store: Store,
  ) {
    this.chore = new Chore(arus.lifecycle, 'Keeping pinned files on flash', () => this.work());
    arus.client.arrived.listen(() => this.resume());
    // No burst will come upon a clone.
    arus.ledger.shared.listen((referrers) => referrers.forEach((list) => this.note(list, 'if pinned')));
  }

  get isFetching(): boolean {
    return this.chore.busy;
  }

  /** For a mount, and for a new cache. */
  resume(): void {
    if (!this.isOn) return;
    this.isRenewalDue = this.isCacheNew = true;
    this.chore.poke();
  }

  /** What leaves with its landing device meets no burst, and a later device needs the hint. */
  noteRemoved(extent: Extent): void {
    const link = this.store.chain.link(linkOf(extent));
    if (link?.role !== 'landing' || !link.leaving || this.noted.has(extent.blob.list)) return;
    this.noted.set(extent.blob.list, 'later');
    this.chore.poke();
  }

  note(list: Id, urgency: Urgency = 'now'): void {
    if (!this.isOn) return;
    if (urgencies.indexOf(urgency) >= urgencies.indexOf(this.noted.get(list) ?? 'later')) this.noted.set(list, urgency);
    this.chore.poke();
  }

  /** Pins in the cache what the pinned files hold now, and nothing else. It wakes no disk. */
  async renew(): Promise<void> {
    if (this.chore.busy) await this.chore.run();
    this.isRenewalDue = true;
    await this.chore.run();
  }

  /** Brings a list's hint up to date, and says whether it is pinned. */
  isPinned(list: Id): MaybePromise<boolean> {
    const { arus } = this;
    return attempt(() => {
      const isPinned = arus.client.owner.isPinned(list);
      const aru = arus.begin('mover');
      // A full pool has better uses for its room.
      if (isPinned === (aru.get(keyOfHint(list)) !== undefined) || arus.admission.isFull) return isPinned;
      if (isPinned) aru.put(keyOfHint(list), '');
      else aru.delete(keyOfHint(list));
      aru.end();
      return isPinned;
    });
  }

  private get isOn(): boolean {
    return this.store.chain.landing !== undefined && this.arus.client.hasArrived;
  }

  private async work(): Promise<void> {
    for (const [list, urgency] of this.noted) {
      this.noted.delete(list);
      if ((await this.isPinned(list)) && urgency !== 'later')
        await this.keep(list, (...range) => this.store.pin(...range, true));
      // It may have been counted already.
      this.isRenewalDue ||= urgency === 'now';
    }
    if (!this.isRenewalDue || !this.isOn) return;
    const mayWake = this.isCacheNew;
    this.isRenewalDue = this.isCacheNew = false;
    this.store.flash?.unpinAll();
    // First what is there, or a fetch could push it out.
    await this.keepAll((address, bytes) => void this.store.flash?.pin(address, bytes));
    await this.keepAll((...range) => this.store.pin(...range, mayWake));
  }

  private async keepAll(pin: Pin): Promise<void> {
    this.bytes = 0;
    for (let from = keyOfHint(tablesId), hints; ; from = keyAfter(hints[hints.length - 1].key)) {
      hints = await attempt(() => this.arus.ledger.index.scan(from, endOfHints, hintsPerStep));
      if (hints.length === 0) return;
      for (const list of hints.map(({ key }) => numberOf(key) as Id))
        if (await this.isPinned(list)) await this.keep(list, pin);
      await nextTurn(this.arus.lifecycle.clock);
    }
  }

  private async keep(list: Id, pin: Pin): Promise<void> {
    const { store } = this;
    const { lifecycle, ledger } = this.arus;
    const isOnDisk = (extent: Extent): boolean => store.chain.link(linkOf(extent))?.role === 'data';
    for await (const extents of shownExtentsOf(ledger.index, lifecycle.clock, list)) {
      for (const [start, end] of extents.filter(isOnDisk).flatMap(rangesToRead)) {
        lifecycle.throwIfStopping();
        if ((this.bytes += end - start) <= (store.flash?.capacityBytes ?? 0)) await pin(start, end - start);
      }
    }
  }
}

/** Its sums, and its data. */
function rangesToRead(extent: Extent): [Address, Address][] {
  const { address, bytes } = chunksOf(extent);
  const { blob } = extent;
  const [dataAt, end] = [dataAddressOf(blob), advance(address, bytes)];
  return address === dataAt
    ? [[blob.address, end]]
    : [
        [blob.address, dataAt],
        [address, end],
      ];
}
