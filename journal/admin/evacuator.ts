// Moves all data and the index out of the areas that are being given up: whole links, or the end of one.
// Invariant 10: all of it is read back before they go.
import type { Retreat } from '../../layout/array/tenant.js';
import { sleep } from '../../layout/base/host.js';
import { unreported, type Job } from '../../layout/base/job.js';
import { Refusal, remedy } from '../../layout/base/problem.js';
import { deadlineMs } from '../../layout/disk/watched-disk.js';
import { linkNumberOf, offsetOf } from '../../layout/format/geometry.js';
import { Use } from '../../layout/pool/areas.js';
import type { Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { UnreadableData, type Force } from '../api/pool-admin.js';
import type { DamageList } from '../data/damage-list.js';
import { needsLostDisk } from '../data/lost-data.js';
import { lengthOf, type Extent } from '../format/extent.js';
import type { Move, Mover } from '../mover/mover.js';
import type { Cleaner } from '../policies/cleaner.js';
import type { HeadRotation } from '../policies/head-rotation.js';
import type { Allocator } from '../space/allocator.js';
import type { Settler } from '../upkeep/settler.js';
import { abandon } from './abandon.js';
import type { LiveData } from './live-walk.js';
import { siftNodes } from './node-sift.js';

/** Writes that were under way when an area began to be given up may land in it after a pass. */
const maxPasses = 16;
const lookEveryMs = 100;
/** It is moved while it is still in the cache. */
const stepBytes = 16 << 20;

const dataAreasOf = (retreat: Retreat): Place[] =>
  [...retreat].flatMap(([link, first]) => {
    const { use, live } = link.areas;
    const holdsData = (area: number): boolean => live[area] > 0 && (use[area] === Use.data || use[area] === Use.log);
    return [...use.keys()].filter((area) => area >= first && holdsData(area)).map((area) => ({ link, area }));
  });

export class Evacuator {
  constructor(
    private readonly live: LiveData,
    private readonly mover: Mover,
    private readonly allocator: Allocator,
    private readonly rotation: HeadRotation,
    private readonly cleaner: Cleaner,
    private readonly settler: Settler,
    private readonly damageList: DamageList,
  ) {}

  /** Empties those areas, and runs `finish` while they still take nothing new. `force` gives up what cannot be read. */
  async retreat(retreat: Retreat, job: Job, force: Force, finish: () => Promise<void>): Promise<void> {
    await this.settler.requireSpareFollows();
    await this.requireRoom(retreat, job);
    this.fence(retreat, true);
    try {
      await this.evacuate(retreat, job, force);
      await finish();
    } finally {
      this.fence(retreat, false);
    }
  }

  private fence(retreat: Retreat, on: boolean): void {
    this.live.lifecycle.chain.setLeaving([...retreat.keys()].filter((link) => on && retreat.get(link) === 0));
    for (const [link, first] of retreat) if (first > 0) link.areas.setLimit(on ? first : Infinity);
  }

  /** Once fenced, free segments no longer count, so the rest of the pool needs the reserves before that. */
  private async requireRoom(retreat: Retreat, job: Job): Promise<void> {
    const { cleaner } = this;
    const { budget } = this.mover;
    await this.settler.checkpoint();
    const leaving = [...retreat.keys()].filter((link) => retreat.get(link) === 0);
    if (![...retreat.keys()].some((link) => link.addsSpace)) return;
    let shortBytes = budget.usedBytes - budget.capacityBytes(leaving);
    for (const [{ geometry }, first] of retreat)
      if (first > 0) shortBytes += (geometry.areas - first) * geometry.segmentBytes;
    if (shortBytes > 0) {
      throw new Refusal(
        'no-room',
        [remedy.add, remedy.delete],
        `The data will not fit on the other disks: they are ${Math.ceil(shortBytes)} bytes short; add a disk or delete files`,
      );
    }
    const enough = (): boolean => {
      this.fence(retreat, true);
      const spareBytes = budget.spareBytes('shrink');
      this.fence(retreat, false);
      return spareBytes >= 0;
    };
    if (enough()) return;
    await cleaner.cleanAll(unreported(job));
    if (await cleaner.compactIndex(enough)) return;
    throw new Refusal(
      'no-room',
      [remedy.delete, remedy.add],
      'The other disks have too little free room to begin; delete some files',
    );
  }

  /** In the order in which the data lies, so that the disks stream. */
  private async moveInOrder(retreat: Retreat, move: Move): Promise<void> {
    const { mover } = this;
    for (const { link, area } of dataAreasOf(retreat)) {
      const { areas } = link;
      if (link.isLost) continue;
      const steps = mover.reverseMap.blobsIn(link.addressOfArea(area), areas.usedBytesOf(area), 'job', stepBytes);
      for (let step; areas.live[area] > 0 && !(step = await steps.next()).done;) await mover.move(step.value, move);
    }
  }

  private async evacuate(retreat: Retreat, job: Job, force: Force): Promise<void> {
    const { mover, allocator, rotation, settler, live } = this;
    const { chain } = live.lifecycle;
    while (chain.head.leaving) {
      const [next] = chain.links
        .filter((link) => link.takesData)
        .sort((a, b) => Number(b.wantsData) - Number(a.wantsData) || b.areas.freeBytes - a.areas.freeBytes);
      if (!next) throw new Refusal('disk-needed', [remedy.add], 'No other disk is left to be the head');
      await rotation.moveTo(next);
    }
    const left = (): number =>
      [...retreat].reduce((sum, [{ areas }, first]) => areas.live.subarray(first).reduce((a, b) => a + b, sum), 0);
    const total = left();
    let done = 0;
    const isGivenUp = (link: Link, area: number): boolean => area >= (retreat.get(link) ?? Infinity);
    const move = mover.toLink(allocator.sorted, () => allocator.heads.disksForData().at(0) ?? chain.head, {
      priority: 'job',
      verified: true,
      salvages: true,
      signal: job.signal,
      moved: (extent) => job.report('evacuating', Math.min(total, (done += lengthOf(extent))), total),
    });
    const accept = ({ blob }: Extent): boolean => {
      const link = chain.link(linkNumberOf(blob.address));
      return link !== undefined && isGivenUp(link, link.geometry.areaAt(offsetOf(blob.address)));
    };
    const inUse = (): boolean => left() > 0 || [...retreat].some(([{ areas }, first]) => areas.anyPinnedFrom(first));
    for (
      let pass = 0, least = Infinity;
      pass === 0 || inUse();
      pass = left() < least ? 1 : pass + 1, least = Math.min(least, left())
    ) {
      if (pass === maxPasses) throw new Refusal('busy', [remedy.repeat()], 'The disk is still in use; try again');
      job.signal.throwIfAborted();
      allocator.closeStreams((link) => retreat.has(link));
      // Once nothing lives there, only a slow read can hold the areas, and another pass would not hurry it.
      for (let ms = 0; pass > 1 && left() === 0 && inUse() && ms < deadlineMs; ms += lookEveryMs) {
        live.lifecycle.throwIfStopping();
        await sleep(chain.host.clock, lookEveryMs);
      }
      await settler.commit();
      await chain.askLastHolders();
      // With no disk to read, nothing will move, so a pool that has no room can go on too.
      const isVoid = [...retreat.keys()].every(({ members, whole }) => members.length === 0 && !whole);
      const damaged: Extent[] = [];
      const unreadable = (extent: Extent): void => void (needsLostDisk(chain, extent) || damaged.push(extent));
      if (pass === 0) await this.moveInOrder(retreat, { ...move, accept });
      // The index knows of what that has missed, or could not read.
      const byIndex = { ...move, accept, unreadable, ...(isVoid && { proceed: undefined }) };
      const lists =
        dataAreasOf(retreat).length > 0 ? await mover.moveByIndex(byIndex, live.scanReporter(job.report)) : [];
      await this.damageList.add(damaged);
      // What has landed there since the pass may well be readable.
      const blobs = new Set(damaged.map(({ blob }) => blob.address));
      const isLost = (it: Extent): boolean => accept(it) && (blobs.has(it.blob.address) || needsLostDisk(chain, it));
      const kept = await abandon(live, mover.arus, lists ?? [], isLost, force, job.report);
      if (kept > 0)
        throw new UnreadableData(
          kept,
          [...retreat.keys()].map(({ number }) => number),
        );
      await mover.room.make(() => mover.budget.spareBytes('mover') >= 0);
      await settler.checkpoint({ from: isGivenUp, spare: 'now' });
    }
    job.report('evacuating', total, total);
    // A node's bad copy is mended from its other.
    await live.walk(job).nodes({
      sift: (pointers) => siftNodes(live, pointers, ({ trustedSides }) => trustedSides),
      visit: (pointer) => live.index.tree.nodes.recover(pointer).then(() => true),
    });
  }
}
