// Lets a write or an ARU in, makes it wait, or refuses it. Invariant 8: what gets past here has its space reserved.
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { Wait, type Release } from '../api/attempt.js';
import type { Changed, Need } from '../api/logical-disk.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Committer } from '../commit/committer.js';
import { blobBytesFor } from '../format/blob.js';
import { chargedPerEntryByte, grows, type Budget, type Claim } from '../space/budget.js';
import type { Room } from '../space/room.js';
import type { SnapshotTable } from './snapshot-table.js';

/** An ARU this small changes neighbouring keys, so the floor covers it whatever the estimate says. */
const smallChangeEntries = 300;

/** Whoever can make the budget's figures exact. */
export interface Settling {
  /** Unfinished deletes, or damage that may have passed, could be hiding room. */
  readonly mayHideRoom: boolean;
  settle(): Promise<void>;
}

export class Admission {
  private readonly budget: Budget;
  private settling: Promise<void> | undefined;
  /** Operations that have waited for exact figures, and are about to get their answer. */
  private justSettled = 0;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly room: Room,
    private readonly committer: Committer,
    private readonly checkpointer: Checkpointer,
    private readonly snapshots: SnapshotTable,
    /** It ends ARUs itself, so it is made later. */
    private readonly settler: () => Settling,
  ) {
    this.budget = room.budget;
  }

  get isFull(): boolean {
    return this.budget.leftBytes('grow') <= 0;
  }

  /** Such a write would leave other changes less than a unit, before they wait for the cleaner. */
  isCramped(need: Need, dataBytes: number): boolean {
    return this.lifecycle.chain.writable && this.budget.spareBytes(need) < dataBytes + this.budget.unitBytes;
  }

  /** May wait. */
  admitWrite(need: Need, dataBytes: number): void {
    const { budget } = this;
    this.lifecycle.requireWritable();
    const bytes = blobBytesFor(dataBytes, this.lifecycle.chain.isSealed) + budget.pieceBytes;
    this.requireCapacity(need, bytes, 1);
    if (budget.spareBytes(need) < bytes) throw this.room.waitFor(need, bytes, () => budget.spareBytes(need) >= bytes);
  }

  /** May wait. */
  admitAru(claim: Claim, shadow: ReadonlyMap<Bytes, Changed>, dataBytes: number): void {
    const { budget } = this;
    this.lifecycle.requireWritable();
    const entries = shadow.size;
    if (entries === 0) return;
    this.committer.requireRoom();
    this.checkpointer.requireRoom();
    let bytes = 0;
    for (const [key, value] of shadow) if (value !== null) bytes += key.length + value.length;
    const chargedBytes = dataBytes + bytes * chargedPerEntryByte;
    this.requireCapacity(claim, chargedBytes, entries);

    const small = entries <= smallChangeEntries;
    const fits = (): boolean => budget.spareBytes(claim, small && budget.indexIsWritten ? 0 : entries, bytes) >= 0;
    if (!fits()) throw this.room.waitFor(claim, chargedBytes, fits);
  }

  private requireCapacity(claim: Claim, bytes: number, entries: number): void {
    if (!grows(claim)) return;
    const { budget } = this;
    const left = budget.leftBytes(claim) - bytes;
    if (left >= 0 && budget.splitBytes(entries) <= left + budget.marginBytes) return;
    const unsettled = budget.uncertainEntries > 0 || this.settler().mayHideRoom;
    if (unsettled && this.justSettled === 0) throw new Wait(this.awaitSettled());
    if (left >= 0) return;
    const isStuck = this.lifecycle.chain.links.some(({ isTroubled }) => isTroubled);
    const advice = isStuck ? 'delete files, first any that dozefs scrub names, or' : 'delete files or';
    const first = this.snapshots.isEmpty ? '' : 'delete any snapshots that dozefs status names, or ';
    throw new DozeError('ENOSPC', `The pool is full; ${first}${advice} add a disk`);
  }

  /** The figures count as exact until the operation has ended, or has had its turn. */
  private async awaitSettled(): Promise<Release> {
    await (this.settling ??= this.settler()
      .settle()
      .finally(() => (this.settling = undefined)));
    let held = true;
    const release = (): void => {
      if (held) this.justSettled--;
      held = false;
    };
    this.justSettled++;
    this.lifecycle.clock.soon(release);
    return release;
  }
}
