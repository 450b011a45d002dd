// Which slots of the parity disk are in use. One that nothing uses any more is free only once the log says so
// for good, which is why parity is never written in place, and has no write hole.
import { ParityFault } from './interrupted.js';
import type { ParityPlan } from './plan.js';

const patchBytes = 128 << 10;

export class Slots {
  freeCount: number;
  /** For each slot: 1 for parity, 1 for the log, and the bytes of copies. */
  private readonly uses: Uint32Array;
  private readonly taken: Buffer;
  private unused: number[] = [];
  /** Taking goes on from where it was, so that the arm sweeps the disk, and the log stays near it. */
  private next = 1;

  /** A patch of bad sectors may reach from one slot into any this near. */
  private readonly reach: number;

  constructor({ slots, unitBytes }: ParityPlan) {
    this.reach = Math.ceil(patchBytes / unitBytes);
    this.freeCount = slots;
    this.uses = new Uint32Array(slots + 1);
    this.taken = Buffer.alloc(slots + 1).fill(1, 0, 1);
  }

  /** They wait for a batch. */
  get unusedCount(): number {
    return this.unused.length;
  }

  isFree(slot: number): boolean {
    return !this.taken[slot];
  }

  /** A free one, from `start` on, that no patch has in common with any of `others`. */
  findApart(others: readonly number[], start = this.next): number | undefined {
    for (const from of [start, 1]) {
      for (let slot = from - 1; (slot = this.taken.indexOf(0, slot + 1)) > 0;)
        if (others.every((other) => Math.abs(other - slot) > this.reach)) return slot;
    }
    return undefined;
  }

  /** Half the disk away. */
  across(slot: number): number {
    const count = this.uses.length - 1;
    return 1 + ((slot + (count >> 1)) % count);
  }

  /** One that `findApart` finds, or else any. */
  takeApart(others: readonly number[]): number {
    this.next = this.findApart(others) ?? this.next;
    return this.take(1)[0];
  }

  /** In a row, if there is such a row. Each has one use. */
  take(count: number): number[] {
    if (count > this.freeCount) throw new ParityFault('it has no free slot left');
    const find = (row: Buffer | number): number => {
      const at = this.taken.indexOf(row, this.next);
      return at >= 0 ? at : this.taken.indexOf(row);
    };
    if (count > 1) this.next = Math.max(0, find(Buffer.alloc(count))) || this.next;
    return Array.from({ length: count }, () => {
      const slot = find(0);
      this.use(slot, 1);
      this.next = slot + 1;
      return slot;
    });
  }

  use(slot: number, more: number): void {
    if (!(slot > 0 && slot < this.uses.length && this.uses[slot] + more >= 0))
      throw new ParityFault('The map of the parity disk is malformed');
    if (!this.taken[slot]) this.freeCount--;
    this.taken[slot] = 1;
    if ((this.uses[slot] += more) === 0) this.unused.push(slot);
  }

  /** Call as a batch takes its changes, and the result once it is durable. */
  prepareToFree(): () => void {
    const slots = this.unused.splice(0);
    return () => {
      for (const slot of slots) {
        if (this.uses[slot] > 0 || !this.taken[slot]) continue;
        this.taken[slot] = 0;
        this.freeCount++;
      }
    };
  }
}
