// The gaps between the live blobs of the link that is being filled. Once free segments are short, new data goes there:
// that costs a seek for each gap, where cleaning would copy all that lives around it.
// They are a bonus, on which the budget never counts. `GapSurvey` finds them, and each is given out once.
import { Announcement } from '../../layout/base/announcement.js';
import { bytesIn, type Range } from '../../layout/base/spans.js';
import type { Geometry } from '../../layout/format/geometry.js';
import type { Link } from '../../layout/pool/link.js';
import type { Headroom } from './headroom.js';
import type { Reuse, Sighting } from './reuse.js';
import type { Plot } from './stream.js';

/** The larger gaps go first. Those of one class are used in the order in which they lie. */
const classBytes = [1 << 20, 256 << 10, 0];

interface Lot {
  readonly area: number;
  readonly gaps: Range[];
}

export class Gaps {
  readonly taken = new Announcement();
  /** What a survey knows of an area may no longer hold. */
  readonly changed = new Announcement<[link: Link, area: number]>();
  /** The bytes that have been given out. */
  takenBytes = 0;

  private known:
    { link: Link; geometry: Geometry; sighting: Sighting; classes: Map<number, Lot>[]; bytes: number } | undefined;

  constructor(
    private readonly reuse: Reuse,
    private readonly headroom: Headroom,
  ) {
    reuse.released.listen((link, offset) => this.forget(link, link.geometry.areaAt(offset)));
  }

  /** Each gap begins at a block, and ends where the next live blob begins, or the area ends. */
  replace(link: Link, sighting: Sighting, found: ReadonlyMap<number, Range[]>): void {
    const classes = classBytes.map(() => new Map<number, Lot>());
    let bytes = 0;
    for (const [area, gaps] of [...found].sort(([a], [b]) => a - b)) {
      for (const gap of gaps) {
        const lots = classes[classBytes.findIndex((least) => gap.end - gap.start >= least)];
        (lots.get(area) ?? lots.set(area, { area, gaps: [] }).get(area)!).gaps.push(gap);
      }
      bytes += bytesIn(gaps);
    }
    this.known = { link, geometry: link.geometry, sighting, classes, bytes };
  }

  /** Also those that cannot be used yet. */
  knownBytesOn(link: Link): number {
    return this.known?.link === link ? this.known.bytes : 0;
  }

  bytesOn(link: Link): number {
    const { known } = this;
    return known?.link === link && link.wantsData && this.reuse.mayFillGaps(link, known.sighting) ? known.bytes : 0;
  }

  take(link: Link): Plot | undefined {
    // A link that has shrunk has lost areas without freeing them.
    if (this.known?.geometry !== this.known?.link.geometry) this.known = undefined;
    if (this.bytesOn(link) === 0 || !this.headroom.wantsGaps) return undefined;
    const { areas } = link;
    for (const lots of this.known!.classes) {
      for (const { area, gaps } of lots.values()) {
        // A checkpoint may be about to free an area that is dead.
        if (!(areas.live[area] > 0) || areas.stuckAreas.has(area) || link.isGivingUp(area)) this.forget(link, area);
        else if (!areas.pinned(area)) {
          this.remove(lots, area);
          this.takenBytes += bytesIn(gaps);
          this.changed.make(link, area);
          this.reuse.giveGaps(link, area, gaps);
          this.taken.make();
          return { link, area, gaps };
        }
      }
    }
    return undefined;
  }

  forget(link: Link, area: number): void {
    if (this.known?.link === link) for (const lots of this.known.classes) this.remove(lots, area);
    this.changed.make(link, area);
  }

  private remove(lots: Map<number, Lot>, area: number): void {
    this.known!.bytes -= bytesIn(lots.get(area)?.gaps ?? []);
    lots.delete(area);
  }
}
