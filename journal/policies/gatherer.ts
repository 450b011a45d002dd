// Brings a file's data together on one link, so that a lost disk costs its own files and not parts of many others.
// Unasked it does so only between links that are awake, for files that a caller has read, or written across a change of disk.
import { DozeError } from '../../layout/base/errors.js';
import type { Timer } from '../../layout/base/host.js';
import type { Job } from '../../layout/base/job.js';
import { Refusal, remedy } from '../../layout/base/problem.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import { unlessFault } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import type { JournalOptions } from '../api/options.js';
import { linkOf } from '../data/lost-data.js';
import type { WriteBuffer } from '../data/write-buffer.js';
import { isShare, lengthOf, storedBytesOf, type Extent } from '../format/extent.js';
import { listsWithData, shownExtentsOf } from '../index/extent-scan.js';
import type { Move, Mover } from '../mover/mover.js';
import { candidateOf } from '../mover/reverse-map.js';
import type { Allocator } from '../space/allocator.js';
import { batchesOf } from './fragmentation.js';

const delayMs = 2000;
const maxPasses = 4;
const maxNotedLists = 256;
/** A file that is being read is looked at again after this long. */
const rememberMs = 600_000;
/** Smaller files go to the head when they are read. */
const leastReadBytes = 512 << 10;
const maxListsPerLink = 65_536;
/** For the link's catalogue, and for cleaning it. */
const leftSegments = 1;

/** Each write ends in padding, and so does each segment. */
export const paddingShare = 1 / 16;

/** How many bytes of a list each link has. */
type Shares = [link: Link, bytes: number][];

const strayBytesOf = (shares: Shares, home: Link): number =>
  shares.reduce((sum, [link, bytes]) => sum + (link === home ? 0 : bytes), 0);

export class Gatherer {
  target: Link | undefined;
  private readonly lifecycle: Lifecycle;
  private readonly chore: Chore;
  private readonly noted = new Set<Id>();
  private readonly seenMs = new Map<Id, number>();
  private timer: Timer | undefined;
  private lastStored: { link: Link | undefined; lists: Set<Id> } = { link: undefined, lists: new Set() };

  constructor(
    private readonly mover: Mover,
    private readonly allocator: Allocator,
    private readonly buffer: WriteBuffer,
    private readonly options: Pick<JournalOptions, 'policy'>,
  ) {
    this.lifecycle = mover.arus.lifecycle;
    this.chore = new Chore(this.lifecycle, 'Reuniting files', () => this.work());
    this.lifecycle.activity.stored.listen((list) => this.noteStored(list as Id));
  }

  /** A caller's read has had to go to a disk. */
  noteMiss(extent: Extent): void {
    const { chain, clock } = this.lifecycle;
    const { list } = extent.blob;
    if (extent.end <= leastReadBytes || linkOf(extent) === chain.head.number) return;
    if (clock.now() - (this.seenMs.get(list) ?? -Infinity) < rememberMs) return;
    if (this.seenMs.size >= maxNotedLists) this.seenMs.clear();
    this.seenMs.set(list, clock.now());
    this.note(list);
  }

  /** The link that has most of a list's data. */
  async homeOf(list: Id): Promise<Link | undefined> {
    return (await this.sharesOf(list)).at(0)?.[0];
  }

  /** `dozefs move`. Returns the bytes that moved. */
  async gather(wanted: readonly Id[], link: Link, job: Job): Promise<number> {
    if (link.role !== 'data') throw new Refusal('wrong-shape', [], `${link.name} is not a data disk`);
    if (!link.wantsData) throw new Refusal('disk-failed', [], `${link.name} takes no data now; see dozefs status`);
    const lists = new Set(wanted);
    const countStrays = async (): Promise<number> => {
      let bytes = 0;
      const counted = new Set<string>();
      for (const list of lists) {
        const shares = await unlessFault(() => this.sharesOf(list, counted));
        if (shares) bytes += strayBytesOf(shares, link);
        else lists.delete(list);
      }
      return bytes;
    };
    const total = await countStrays();
    let done = 0;
    const noRoom = (): Refusal =>
      new Refusal(
        'no-room',
        [remedy.clean, remedy.delete],
        `${link.name} has ${link.areas.freeBytes} bytes free, which is too little for ${total - done} more; dozefs clean may free some, or choose another disk`,
      );
    if (total > 0 && !this.hasRoom(link, total)) throw noRoom();
    let unreadable = 0;
    const how: Partial<Move> = {
      priority: 'bulk',
      signal: job.signal,
      moved: (extent) => job.report('moving', Math.min(total, (done += lengthOf(extent))), total),
      unreadable: () => unreadable++,
      verified: true,
      nextArea: () => {
        if (link.areas.freeSegments === 0 || !link.wantsData) throw noRoom();
        return this.allocator.openForMover(link);
      },
    };
    // Other moves may take the same data elsewhere meanwhile.
    for (let pass = 0; pass === 0 || (await countStrays()) > 0; pass++) {
      if (pass === maxPasses)
        throw new Refusal(
          'busy',
          [remedy.repeat()],
          `Some data keeps going to other disks than ${link.name}; try again when nothing writes those files`,
        );
      await this.move([...lists], link, how);
      if (unreadable > 0 || lists.size < new Set(wanted).size)
        throw new DozeError('EIO', 'Some data cannot be read, and stays where it was; dozefs damaged lists the files');
    }
    return done;
  }

  /** With `mayWake`, a file whose own disk has no room goes to another that has part of it. */
  async reuniteAll(mayWake: boolean, job: Job): Promise<void> {
    const { chain, clock } = this.lifecycle;
    if (this.options.policy === 'shift' || chain.dataLinks.length < 2) return;
    const plans = new Map(chain.dataLinks.map((link) => [link, { lists: [] as Id[], bytes: 0 }]));
    for await (const list of listsWithData(this.mover.arus.ledger.index, clock)) {
      this.lifecycle.throwIfStopping();
      job.signal.throwIfAborted();
      const shares = await this.sharesOf(list);
      if (shares.length < 2 || !(mayWake || this.areAtHand(shares))) continue;
      for (const [link] of mayWake ? shares : shares.slice(0, 1)) {
        const [plan, bytes] = [plans.get(link), strayBytesOf(shares, link)];
        if (!plan || plan.lists.length >= maxListsPerLink || !this.hasRoom(link, plan.bytes + bytes)) continue;
        plan.lists.push(list);
        plan.bytes += bytes;
        break;
      }
    }
    const total = [...plans.values()].reduce((sum, { bytes }) => sum + bytes, 0);
    let done = 0;
    const moved = (it: Extent): void =>
      job.report('reuniting files', Math.min(total, (done += storedBytesOf(it))), total);
    for (const [link, { lists }] of plans)
      await this.move(lists, link, { priority: 'bulk', signal: job.signal, moved });
  }

  /** The files that were being written as the disk changed may lie on both. */
  private noteStored(list: Id): void {
    const { link } = this.allocator.bulk;
    if (link && link !== this.lastStored.link) {
      for (const it of this.lastStored.link ? this.lastStored.lists : []) this.note(it);
      this.lastStored = { link, lists: new Set() };
    }
    const { lists } = this.lastStored;
    if (lists.add(list).size > maxNotedLists) this.lastStored.lists = new Set([list]);
  }

  note(list: Id): void {
    if (this.options.policy === 'shift' || this.lifecycle.chain.dataLinks.length < 2) return;
    if (this.noted.size < maxNotedLists) this.noted.add(list);
    this.timer ??= this.lifecycle.clock.after(delayMs, () => {
      this.timer = undefined;
      this.chore.poke();
    });
  }

  private async work(): Promise<void> {
    for (const list of [...this.noted]) {
      this.lifecycle.throwIfStopping();
      this.noted.delete(list);
      if (this.lifecycle.chain.head.asleep) continue;
      const shares = await this.sharesOf(list);
      if (shares.length < 2 || !this.areAtHand(shares) || this.target) continue;
      const [[home]] = shares;
      if (this.buffer.lists.has(list)) this.note(list);
      else if (!this.mover.arus.client.owner.isOpen(list) && this.hasRoom(home, strayBytesOf(shares, home)))
        await this.move([list], home, { proceed: () => Promise.resolve(this.areAtHand(shares)) });
    }
  }

  private areAtHand(shares: Shares): boolean {
    const { head, escorts } = this.lifecycle.chain;
    const isAwake = ({ members }: Link): boolean => members.every(({ drive }) => !drive.asleep);
    return shares.every(([link]) => link.readsDirectly && isAwake(link)) && [head, ...escorts].every(isAwake);
  }

  private hasRoom(link: Link, bytes: number): boolean {
    const { segmentBytes } = link.geometry;
    const { budget } = this.mover;
    const neededBytes = (Math.ceil((bytes * (1 + paddingShare)) / segmentBytes) + leftSegments) * segmentBytes;
    return link.wantsData && !budget.overdrawn && link.areas.freeBytes >= neededBytes;
  }

  private extentsOf(list: Id): AsyncGenerator<Extent[]> {
    return shownExtentsOf(this.mover.arus.ledger.index, this.lifecycle.clock, list);
  }

  /** The largest first. O_DUR data stays in its logs. What clones have in common is `counted` once. */
  private async sharesOf(list: Id, counted = new Set<string>()): Promise<Shares> {
    const bytes = new Map<Link, number>();
    for await (const extents of this.extentsOf(list)) {
      for (const extent of extents) {
        if (
          isShare(extent) &&
          counted.size === counted.add(`${extent.blob.address} ${extent.start} ${extent.end}`).size
        )
          continue;
        const link = this.lifecycle.chain.link(linkOf(extent));
        if (link && !extent.oDur) bytes.set(link, (bytes.get(link) ?? 0) + storedBytesOf(extent));
      }
    }
    return [...bytes].sort((a, b) => b[1] - a[1]);
  }

  private async move(lists: readonly Id[], link: Link, extras: Partial<Move>): Promise<void> {
    const { mover } = this;
    const accept = (extent: Extent): boolean => linkOf(extent) !== link.number && !extent.oDur;
    const move = mover.toLink(this.allocator.sorted, () => link, { ...extras, accept, takesParts: true });
    const strays = async function* (self: Gatherer): AsyncGenerator<Extent[]> {
      for (const list of lists) for await (const extents of self.extentsOf(list)) yield extents.filter(accept);
    };
    this.target = link;
    try {
      for await (const batch of batchesOf(strays(this))) if (!(await mover.move(batch.map(candidateOf), move))) return;
    } finally {
      this.target = undefined;
    }
  }
}
