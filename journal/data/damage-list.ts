// Remembers which file data was found beyond repair, until it is deleted, overwritten or found good (invariant 14).
// Each damaged extent has an entry in the index. Data that went with a disk has none.
import { nextTurn } from '../../layout/base/host.js';
import { Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { succeeds } from '../../layout/disk/drive.js';
import { type Address } from '../../layout/format/geometry.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt } from '../api/attempt.js';
import {
  JournalKind,
  keyAfter,
  keyOf,
  numberedKey,
  numberOf,
  numberText,
  tablesId,
  type Id,
  type KeyRange,
} from '../api/keys.js';
import type { Changed, Entry } from '../api/logical-disk.js';
import { maxBlobDataBytes } from '../format/blob.js';
import { clip, pieceKinds, type Extent } from '../format/extent.js';
import { extentsAt } from '../format/kept.js';
import type { Claim } from '../space/budget.js';
import type { Arus } from './aru.js';
import { needsLostDisk } from './lost-data.js';

const allEntries: KeyRange = { from: keyOf(tablesId, JournalKind.damage), to: keyOf(tablesId, JournalKind.damage + 1) };
const entriesPerStep = 64;
/** What a read-only or full pool keeps in memory, and what status counts up to. */
export const maxKnownFiles = 1000;

const keyOfDamage = ({ blob, start }: Extent): Bytes =>
  numberedKey(tablesId, JournalKind.damage, blob.list) + numberText(start) + numberText(blob.address);

const encodeDamage = ({ start, end, blob }: Extent): Bytes =>
  new Packer().uint(start).uint(end).uint(blob.address).take();

function decodeDamage(value: Bytes): { start: number; end: number; address: Address } {
  const from = new Unpacker(value, 'The list of damaged files');
  return { start: from.uint(), end: from.uint(), address: from.uint() as Address };
}

/** Of two entries with one key. A read may meet only part of what a scrub has found. */
const wider = (value: Bytes, other: Bytes | undefined): Bytes =>
  other !== undefined && decodeDamage(other).end > decodeDamage(value).end ? other : value;

export class DamageList {
  /** The first `maxKnownFiles` of them. */
  lists = new Set<Id>();

  /** What could not be stored. */
  private readonly unstored = new Map<Bytes, Bytes>();
  /** A full pool takes this many all the same, so that it cannot pass for healthy after a remount. */
  private overdrafts = 0;
  private readonly chore: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly arus: Arus,
  ) {
    this.chore = new Chore(lifecycle, 'Updating the list of damaged files', () => this.review());
  }

  /** Never fails. An unmount waits for a job, so what that `byJob` finds is stored even then. */
  async add(extents: readonly Extent[], byJob = false): Promise<void> {
    for (const extent of extents) {
      if (needsLostDisk(this.lifecycle.chain, extent)) continue;
      if (this.lists.size < maxKnownFiles) this.lists.add(extent.blob.list);
      await this.store(keyOfDamage(extent), encodeDamage(extent), byJob);
    }
    // Some may have gone meanwhile.
    if (extents.length > 0) this.chore.poke();
  }

  /** For the engine that takes over from one that could not write. */
  inherit({ unstored, lists }: DamageList): void {
    for (const [key, value] of unstored) this.unstored.set(key, value);
    for (const list of lists) this.lists.add(list);
    this.chore.poke();
  }

  /** Some data has been deleted, overwritten or moved. */
  noteGone({ blob }: Extent): void {
    if (this.lists.has(blob.list) || this.lists.size >= maxKnownFiles) this.chore.poke();
  }

  /** Forgets what is no longer there, and what `isGood` vouches for. */
  async review(isGood: (list: Id) => boolean = () => false): Promise<void> {
    const { index } = this.arus.ledger;
    const before = new Set(this.lists);
    const lists = new Set<Id>();
    for await (const { key, value } of this.entries()) {
      const list = numberOf(key) as Id;
      const { start, end, address } = decodeDamage(value);
      const remains =
        !isGood(list) &&
        (await attempt(() => extentsAt(index, address, list, start, end, end + maxBlobDataBytes))).length > 0;
      if (remains && lists.size < maxKnownFiles) lists.add(list);
      if (!remains && !this.unstored.delete(key) && this.lifecycle.chain.writable)
        await attempt(() => (this.lifecycle.throwIfClosing(), this.set(key, null, 'shrink')));
      if (remains && this.unstored.has(key) && !this.lifecycle.stopping) await this.store(key, value);
    }
    this.lists = new Set([...lists, ...[...this.lists].filter((list) => !before.has(list))]);
  }

  /** An entry only says where to look. This returns the parts that cannot be read now, and forgets the others. */
  async narrow(unreadableIn: (extent: Extent) => Promise<Extent[]>): Promise<Extent[]> {
    const { index } = this.arus.ledger;
    const found: Extent[] = [];
    for await (const { key, value } of this.entries()) {
      const [list, { start, end, address }] = [numberOf(key) as Id, decodeDamage(value)];
      const extents = await attempt(() => extentsAt(index, address, list, start, end, end + maxBlobDataBytes));
      const bad: Extent[] = [];
      for (const extent of extents) bad.push(...(await unreadableIn(clip(extent, start, end))));
      found.push(...bad);
      await attempt(() => {
        const aru = this.arus.begin('shrink');
        if (aru.get(key) === value) aru.delete(key);
        for (const it of bad) aru.put(keyOfDamage(it), wider(encodeDamage(it), aru.get(keyOfDamage(it))));
        aru.end();
      });
      if (this.unstored.get(key) === value) this.unstored.delete(key);
    }
    return found;
  }

  async *all(): AsyncGenerator<{ list: Id; start: number; end: number; address: Address }> {
    for await (const { key, value } of this.entries()) yield { list: numberOf(key) as Id, ...decodeDamage(value) };
  }

  /** The keys of the extents that each entry stands for. Those may end later than it does. */
  async *extentKeys(): AsyncGenerator<KeyRange & { list: Id }> {
    for await (const { key, value } of this.entries()) {
      const [list, { start, end }] = [numberOf(key) as Id, decodeDamage(value)];
      for (const kind of pieceKinds)
        yield {
          list,
          from: numberedKey(list, kind, start + 1),
          to: numberedKey(list, kind, end + maxBlobDataBytes + 1),
        };
    }
  }

  private async *entries(): AsyncGenerator<Entry> {
    for (const [key, value] of [...this.unstored]) yield { key, value };
    for (let next = allEntries.from; ; await nextTurn(this.lifecycle.clock)) {
      const entries = await attempt(() => this.arus.ledger.index.scan(next, allEntries.to, entriesPerStep));
      yield* entries;
      if (entries.length < entriesPerStep) return;
      next = keyAfter(entries[entriesPerStep - 1].key);
    }
  }

  private async store(key: Bytes, value: Bytes, byJob = false): Promise<void> {
    const known = wider(value, this.unstored.get(key));
    const put = async (claim: Claim): Promise<void> =>
      attempt(() => {
        if (!byJob) this.lifecycle.throwIfClosing();
        this.set(key, wider(known, this.arus.ledger.index.get(key)), claim);
      });
    const mayOverdraw = (): boolean => this.lifecycle.chain.writable && this.overdrafts++ < maxKnownFiles;
    if ((await succeeds(put('reserve'))) || (mayOverdraw() && (await succeeds(put('shrink')))))
      this.unstored.delete(key);
    else if (this.unstored.size < maxKnownFiles || this.unstored.has(key)) this.unstored.set(key, known);
  }

  private set(key: Bytes, value: Changed, claim: Claim): void {
    const aru = this.arus.begin(claim);
    if ((aru.get(key) ?? null) === value) return;
    if (value === null) aru.delete(key);
    else aru.put(key, value);
    aru.end();
  }
}
