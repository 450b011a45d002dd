// All parity disks of a pool, as its columns meet them. Each has a map and a log of its own, and hears of every write.
import { Announcement } from '../base/announcement.js';
import { DozeError } from '../base/errors.js';
import type { Range } from '../base/spans.js';
import { allDone, type Priority } from '../disk/drive.js';
import type { Envelopes } from '../format/envelope.js';
import { noteReadBack } from '../members/roster.js';
import type { Chain } from '../pool/chain.js';
import type { Column, Guard } from '../pool/column.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';
import { batchBytes } from './groups.js';
import type { StoredParity } from './log-format.js';
import type { ParityDisk } from './parity-disk.js';
import { Parity, type ParitySurroundings } from './parity.js';
import { sharingReads } from './reading.js';
import { Solver } from './solver.js';

export class Protection implements Guard, ParitySurroundings {
  /** Copies are crowding a parity disk, and a checkpoint may show that many are dead. */
  readonly crowded = new Announcement();
  readonly solver: Solver;
  private parities: readonly Parity[];
  private readonly chain: Chain;

  constructor(
    readonly lifecycle: Lifecycle,
    readonly envelopes: Envelopes,
    /** Of the anchor that the pool was opened from. */
    private readonly firstGeneration: number,
    /** By the serial of the link. */
    stored: ReadonlyMap<number, StoredParity>,
  ) {
    const chain = (this.chain = lifecycle.chain);
    const rankOf = ({ isComplete, isDoubted }: ParityDisk): number => 2 * Number(!isComplete) + Number(isDoubted);
    this.solver = new Solver(chain, () => this.disks.sort((a, b) => rankOf(a) - rankOf(b)));
    this.parities = this.serve(chain.parityLinks.map((link) => new Parity(this, link, stored.get(link.serial))));
    // A check that was under way proves nothing now.
    chain.debts.doubted.listen((id) => chain.link(id)?.members.forEach((member) => noteReadBack(member, undefined)));
    chain.dropped.listen(() => this.parities.forEach((parity) => parity.noteDrop()));
  }

  get generation(): number {
    return Math.max(this.firstGeneration, this.chain.generation);
  }

  get all(): readonly Parity[] {
    return this.parities;
  }

  /** Those that are not void. */
  get disks(): ParityDisk[] {
    return this.parities.flatMap(({ disk }) => disk ?? []);
  }

  of(link: Link): Parity | undefined {
    return this.parities.find((parity) => parity.link === link);
  }

  /** For a link that is about to join. Its disk may hold the parity of an earlier time, so that is void first. */
  async admit(link: Link): Promise<void> {
    const parity = new Parity(this, link);
    this.serve([...this.parities, parity]);
    await parity.giveUp();
  }

  /** The anchor in force does without these. */
  end(links: readonly Link[]): void {
    this.serve(this.parities.filter(({ link }) => !links.includes(link)));
  }

  /** Part of each may be wrong. */
  doubt(): void {
    for (const parity of this.parities) if (parity.disk) parity.doubt();
  }

  /** One that replaces another has the same row, so that either can go. */
  rowFor({ link }: Parity): number {
    const { chain, disks } = this;
    const partner = disks.find((it) => it.link === chain.predecessorOf(link) || it.link === chain.heirOf(link));
    return partner?.map.row ?? Number(disks.some(({ map }) => map.row === 0));
  }

  clearance(column: Column, range: Range, priority: Priority): Promise<void> | undefined {
    const waits = this.parities.flatMap((parity) => parity.clearance(column.key!, range, priority) ?? []);
    return waits.length > 1 ? this.sharing([column], () => allDone(waits)) : waits[0];
  }

  async protect(column: Column, offset: number, from: Buffer, priority: Priority, written: Promise<void>) {
    await allDone([written, this.use((disk) => disk.protect(column.key!, offset, from, priority, written))]);
    for (const parity of this.parities) parity.watchRoom();
  }

  async flush(column: Column, priority: Priority): Promise<void> {
    await this.use((disk) => disk.flush(column.key!, priority));
    for (const parity of this.parities) parity.watchRoom();
  }

  async read(column: Column, offset: number, into: Buffer, priority: Priority, suspect?: Column): Promise<void> {
    if (this.disks.length === 0) throw new DozeError('EIO', 'The disk is missing, and so is its parity');
    await this.solver.read(column.key!, offset, into, priority, suspect);
  }

  suspectsOf(column: Column): Column[] {
    return this.solver.suspectsOf(column);
  }

  knows(column: Column, range: Range): boolean {
    return this.parities.some((parity) => parity.knows(column.key!, range));
  }

  /** Nothing in this range of the link is needed any more. */
  noteDead(link: Link, offset: number, bytes: number): void {
    for (const disk of link.role === 'data' ? this.disks : [])
      link.columns.forEach(({ key }, nth) => disk.noteDead(key!, link.geometry.inColumn(nth, offset, bytes)));
  }

  /** Runs work on all that are not void, at once. */
  use(work: (disk: ParityDisk) => Promise<void>): Promise<void> {
    const { parities } = this;
    return parities.length === 1 ? parities[0].use(work) : allDone(parities.map((parity) => parity.use(work)));
  }

  /** For work in which every parity reads the same dead blocks of these columns. */
  sharing(columns: readonly Column[], work: () => Promise<void>): Promise<void> {
    const members = this.parities.length > 1 ? columns.flatMap(({ members }) => members) : [];
    return sharingReads(this.chain, members, (2 * batchBytes) / columns.length, work);
  }

  private serve(parities: readonly Parity[]): readonly Parity[] {
    this.chain.guard = parities.length > 0 ? this : undefined;
    this.chain.parity.keepOnly(parities.map(({ link }) => link.number));
    return (this.parities = parities);
  }
}
