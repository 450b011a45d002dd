// One pass over the landing link, which moves what lay there when it began. The headers of its blobs tell whose data that
// is, so it costs what the link holds, and not what the pool does.

import { allDone } from '../../layout/disk/drive.js';
import { offsetOf } from '../../layout/format/geometry.js';
import { Use } from '../../layout/pool/areas.js';
import { Link } from '../../layout/pool/link.js';
import { MaybePromise } from '../api/attempt.js';
import { Id } from '../api/keys.js';
import { linkOf } from '../data/lost-data.js';
import { Extent } from '../format/extent.js';
import { Move, Mover } from '../mover/mover.js';
import { candidateOf, Candidate, maxCandidates } from '../mover/reverse-map.js';
import { batchesOf } from '../policies/fragmentation.js';

/** A list that has been forgotten is only looked at again. */
const maxRememberedLists = 131_072;

interface Source {
  readonly area: number;
  readonly born: number;
  readonly bytes: number;
  /** Blobs may still have been on their way into it. */
  readonly wasPinned: boolean;
}

export class LandingPass {
  private readonly sources: Source[];
  private readonly damagedAreas = new Set<number>();
  private readonly move: Move & Required<Pick<Move, 'accept'>>;

  /** The caller has closed the link's streams. */
  constructor(
    private readonly link: Link,
    private readonly mover: Mover,
    move: Move,
    includes: (area: number) => boolean = () => true,
  ) {
    const { areas, geometry } = link;
    this.sources = [...areas.usedAs(Use.data), ...areas.usedAs(Use.log)]
      .filter((area) => areas.live[area] > 0 && includes(area))
      .map((area) => ({ area, born: areas.born[area], bytes: areas.usedBytesOf(area), wasPinned: areas.pinned(area) }))
      .sort((a, b) => a.born - b.born);
    const areaOf = ({ blob }: Extent): number => geometry.areaAt(offsetOf(blob.address));
    this.move = {
      ...move,
      salvages: true,
      accept: (extent) => linkOf(extent) === link.number && includes(areaOf(extent)),
      unreadable: (extent) => void this.damagedAreas.add(areaOf(extent)),
    };
  }

  /** Each file whole, and in order. `onList` hears of it first. */
  async moveFiles(onList: (list: Id) => MaybePromise<void> = () => {}): Promise<void> {
    const { mover, move } = this;
    // The next batch goes to the hard disk while parity takes the last, or each would wait for the other in turn.
    const moving: Promise<unknown>[] = [];
    try {
      for await (const batch of batchesOf(this.extentsByFile(onList))) {
        await new Promise<void>((written, fail) => {
          const done = mover.move(batch.map(candidateOf), { ...move, written });
          moving.push(done);
          done.then(() => written(), fail);
        });
        if (moving.length > 1) await moving.shift();
      }
    } finally {
      await allDone(moving);
    }
    // A header may be damaged.
    if (this.sources.some((it) => this.isMissed(it))) await mover.moveByIndex(move);
  }

  /** As the blobs lie, which is quickest where they are few. */
  async moveBlobs(onList: (list: Id) => MaybePromise<void>): Promise<void> {
    const { mover, move } = this;
    let all: Candidate[] = [];
    for await (const candidates of this.blobs()) {
      for (const list of new Set(candidates.map((it) => it.list))) await onList(list);
      if ((all = all.concat(candidates)).length >= maxCandidates) await mover.move(all.splice(0), move);
    }
    await mover.move(all, move);
  }

  /** A bad sector may have taken a header, and with it the way to sound blobs. */
  async moveRest(): Promise<void> {
    await this.mover.moveByIndex(this.move);
  }

  /** All that is left on the link has failed to be read in this pass. */
  get leavesOnlyDamage(): boolean {
    const { areas } = this.link;
    const used = [...areas.usedAs(Use.data), ...areas.usedAs(Use.log)];
    return used.every((area) => areas.live[area] === 0 || this.damagedAreas.has(area));
  }

  private async *blobs(): AsyncGenerator<Candidate[]> {
    const { link, mover, move } = this;
    for (const { area, bytes } of this.sources)
      if (link.areas.live[area] > 0) yield* mover.reverseMap.blobsIn(link.addressOfArea(area), bytes, move.priority);
  }

  private async *extentsByFile(onList: (list: Id) => MaybePromise<void>): AsyncGenerator<Extent[]> {
    const seen = new Set<Id>();
    for await (const candidates of this.blobs()) {
      for (const { list } of candidates) {
        if (seen.has(list)) continue;
        if (seen.size >= maxRememberedLists) seen.clear();
        seen.add(list);
        await onList(list);
        for await (const extents of this.mover.reverseMap.extentsUnder(list)) yield extents.filter(this.move.accept);
      }
    }
  }

  private isMissed({ area, born, bytes, wasPinned }: Source): boolean {
    const { areas } = this.link;
    const isSame = area < areas.use.length && areas.born[area] === born && areas.usedBytesOf(area) === bytes;
    return isSame && areas.live[area] > 0 && !wasPinned && !areas.pinned(area) && !this.damagedAreas.has(area);
  }
}
