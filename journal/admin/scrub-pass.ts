// What one scrub has done and has left, which may take it many nights and mounts.
import { dayMs } from '../../layout/base/host.js';
import type { Bytes } from '../../layout/base/packing.js';
import { Remainder } from '../../layout/base/sweep.js';
import { maxLinkBytes } from '../../layout/format/geometry.js';
import type { ScrubPass } from '../../layout/format/progress.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import type { LeafCursor } from './live-walk.js';

/** The timer begins a scrub when the last began so long ago. A night's share at a time, a large shelf needs ten more days. */
export const scrubDueMs = 30 * dayMs;
export const scrubOverdueMs = 60 * dayMs;

/** What a scrub counts its progress against. */
export const bytesToScrub = ({ links }: Chain): number =>
  links.reduce((sum, { areas }) => sum + areas.liveBytes - areas.spareBytes, 0);

export class Pass implements LeafCursor {
  readonly beganMs: number;
  checkedBytes: number;
  indexFrom: Bytes | undefined;
  private readonly earlierRepairs: number;
  private readonly repairsAtStart: number;
  private readonly left: Map<number, Remainder>;

  constructor(
    private readonly chain: Chain,
    stored: ScrubPass,
  ) {
    ({ beganMs: this.beganMs, checkedBytes: this.checkedBytes, indexFrom: this.indexFrom } = stored);
    [this.earlierRepairs, this.repairsAtStart] = [stored.repaired, repairsIn(chain)];
    this.left = new Map([...stored.unchecked].map(([serial, ranges]) => [serial, new Remainder(ranges)]));
  }

  static fresh({ links, host }: Chain): ScrubPass {
    const unchecked = new Map(links.map(({ serial }) => [serial, [{ start: 0, end: maxLinkBytes }]]));
    return { beganMs: Math.floor(host.clock.wallMs()), checkedBytes: 0, repaired: 0, indexFrom: '', unchecked };
  }

  get repaired(): number {
    return this.earlierRepairs + Math.max(0, repairsIn(this.chain) - this.repairsAtStart);
  }

  get stored(): ScrubPass {
    const { beganMs, checkedBytes, repaired, indexFrom } = this;
    const unchecked = new Map(this.chain.links.map((link) => [link.serial, this.leftOf(link).ranges]));
    return { beganMs, checkedBytes, repaired, indexFrom, unchecked };
  }

  /** A link that has joined since holds only newer data. */
  readonly leftOf = ({ serial }: Link): Remainder =>
    this.left.get(serial) ?? this.left.set(serial, new Remainder([])).get(serial)!;
}

/** By disk, since the mount. */
export const repairsOf = ({ links }: Chain): Map<string, number> =>
  new Map(links.flatMap((link) => [...link.repaired].map(([{ drive }, count]) => [drive.disk.path, count])));

const repairsIn = (chain: Chain): number => [...repairsOf(chain).values()].reduce((a, b) => a + b, 0);
