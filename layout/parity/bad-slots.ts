// Keeps parity and its log out of the slots that have a flaw.
import { labelRegionBytes } from '../format/geometry.js';
import type { Link } from '../pool/link.js';
import type { ParityMap } from './map.js';

/** They come out of the reserve, which a full pool needs. */
const reserveShare = 1 / 8;

export class BadSlots {
  /** Some of them stay in use. */
  areTooMany = false;
  private readonly suspects = new Set<number>();
  private readonly retired = new Set<number>();

  constructor(
    private readonly link: Link,
    private readonly map: ParityMap,
  ) {
    this.retireFlawed();
  }

  /** Something there was wrong, or could not be read. */
  suspect(offset: number): void {
    this.suspects.add(this.map.plan.slotAt(offset));
  }

  /** Writes the suspects that have become free, and reads them back. */
  async test(): Promise<void> {
    const { slots, plan } = this.map;
    for (const slot of this.suspects) {
      if (!slots.isFree(slot)) continue;
      this.suspects.delete(slot);
      slots.use(slot, 1);
      await this.rewrite(slot, Buffer.alloc(plan.unitBytes));
      slots.use(slot, -1);
    }
  }

  /** Whether a slot that is taken has these bytes, if need be once they have been written again. */
  async holds(slot: number, unit: Buffer): Promise<boolean> {
    const stored = await this.link.readBytes(this.map.plan.startOf(slot), unit.length, { priority: 'bulk' });
    return stored?.equals(unit) || this.rewrite(slot, unit);
  }

  private rewrite(slot: number, unit: Buffer): Promise<boolean> {
    return this.link.repairer.repair(this.map.plan.startOf(slot), unit, 0).finally(() => this.retireFlawed());
  }

  private retireFlawed(): void {
    const { slots, plan } = this.map;
    for (const { start, end } of this.link.members.flatMap(({ seat }) => seat.flaws).filter((it) => !it.isFixed)) {
      const [first, last] = [start, end - 1].map((at) => plan.slotAt(at - labelRegionBytes));
      for (let slot = Math.max(1, first); slot <= Math.min(last, plan.slots); slot++) {
        if (this.retired.has(slot)) continue;
        this.areTooMany ||= this.retired.size >= reserveShare * plan.reserveSlots;
        if (this.areTooMany) return;
        this.retired.add(slot);
        slots.use(slot, 1);
      }
    }
  }
}
