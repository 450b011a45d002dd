// Moves what lives in an area that has a flaw, since a repair there does not last.
import { Refusal } from '../../layout/base/problem.js';
import { Use } from '../../layout/pool/areas.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { Extent } from '../format/extent.js';
import type { Mover } from '../mover/mover.js';
import { areaOf } from '../mover/reverse-map.js';
import type { Allocator } from '../space/allocator.js';
import type { Settler } from './settler.js';

const isFlawed = ({ areas }: Link, area: number): boolean => areas.flawed.has(area);

export class FlawMover {
  private readonly chore: Chore;
  private noted = 0;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly mover: Mover,
    private readonly allocator: Allocator,
    private readonly settler: Settler,
    private readonly checkpointer: Checkpointer,
  ) {
    this.chore = new Chore(lifecycle, 'Moving data off a flawed place', () => this.work());
    // A disk takes its flaws with it when it goes.
    checkpointer.anchored.listen(() => this.review());
  }

  /** Call once the usage is loaded. */
  review(): void {
    for (const link of this.lifecycle.chain.links) link.reviewFlaws();
  }

  noteFlaw(): void {
    this.noted++;
    this.review();
    this.lifecycle.clock.soon(() => (this.checkpointer.poke(), this.resume()));
  }

  resume(): void {
    if (this.occupied.length > 0) this.chore.poke();
  }

  /** Leaves only what cannot be read. */
  vacate(): Promise<void> {
    return this.chore.run();
  }

  private get occupied(): Link[] {
    return this.lifecycle.chain.links.filter(({ areas, whole }) => whole && areas.flawedInUse.length > 0);
  }

  private get leftBytes(): number {
    return this.occupied.reduce(
      (sum, { areas }) => areas.flawedInUse.reduce((bytes, it) => bytes + areas.live[it], sum),
      0,
    );
  }

  private async work(): Promise<void> {
    for (let noted = -1, before = Infinity; this.leftBytes > 0 && (noted < this.noted || this.leftBytes < before);) {
      [noted, before] = [this.noted, this.leftBytes];
      this.lifecycle.throwIfStopping();
      this.allocator.closeStreams(({ areas }) => areas.flawed.size > 0);
      await this.settler.commit();
      let isRefused = false;
      for (const link of this.occupied) if (!(await this.moveData(link))) isRefused = true;
      await this.settler.checkpoint({ from: isFlawed, spare: 'now' });
      if (isRefused) return;
    }
  }

  /** It stays on its link, with the rest of its file. False if the disk keeps no new copy either, which status tells. */
  private async moveData(link: Link): Promise<boolean> {
    const { mover, allocator } = this;
    if (!link.areas.flawedInUse.some((area) => link.areas.use[area] === Use.data || link.geometry.isLog(area)))
      return true;
    const accept = (extent: Extent): boolean => isFlawed(link, areaOf(link, extent));
    const move = mover.toLink(allocator.sorted, () => link, { priority: 'bulk', verified: true, salvages: true });
    try {
      await mover.moveByIndex({ ...move, accept });
      return true;
    } catch (error) {
      if (error instanceof Refusal && error.problem.code === 'disk-flawed') return false;
      throw error;
    }
  }
}
