// Puts disks, given in any order, together into links, and refuses a set of them that would lose or harm data.
import { capitalised } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { allDone, Drive } from '../disk/drive.js';
import { maxDisks } from '../format/geometry.js';
import { holdsFiles, voidAtOf, type Label, type LinkIdentity } from '../format/label.js';
import { isUnfinishedHeir, type LinkShape, type Membership } from '../format/membership.js';
import type { LayoutOptions } from '../format/options.js';
import { newSeat, type Seat } from '../format/seat.js';
import { absentText } from '../format/sighting.js';
import type { Member } from '../members/roster.js';
import { isTrusted } from '../members/state.js';
import {
  byRosters,
  isAheadOf,
  lastResortAmong,
  seatColumn,
  seatsFromLabels,
  standingOf,
  witnessesAmong,
  type Objection,
} from '../members/trust.js';
import { Chain } from '../pool/chain.js';
import { Column, columnKey } from '../pool/column.js';
import { Link } from '../pool/link.js';
import { Absences, lastRemedies, lastResorts, takesLastResort, type StandIns } from './absences.js';
import { checkFixedPlaces } from './fixed-places.js';
import { postsOf, type Post } from './posts.js';
import { readLabels, type Found } from './given-disks.js';
import { unlock } from './keys.js';

const objections: Record<Objection, string> = {
  stranger: 'is not a member of the pool now',
  'old copy': "is an old copy of one of the pool's disks",
  diverged: 'has been written apart from the pool',
};

/** A crash may come between the anchor of a link's new size and its labels. */
const isSameLink = (a: LinkIdentity, b: LinkIdentity): boolean =>
  a.number === b.number && a.role === b.role && a.geometry.isResized(b.geometry);

export class Assembly {
  readonly chain: Chain;
  readonly absences: Absences;
  /** Every link that a label speaks of, with the disks on which to look for anchors. */
  readonly candidates: Link[];

  private constructor(
    readonly found: Found[],
    private readonly drives: Drive[],
    private readonly options: LayoutOptions,
    host: Host,
  ) {
    const [pool, cipher] = unlock(
      found.map(({ label }) => label),
      options.key,
      host,
    );
    this.chain = new Chain(pool, host, options.readOnly, cipher);
    this.absences = new Absences(found, options);
    // A disk that has left may describe its link as it was before a resize, so the latest label counts.
    const oldestFirst = found.map(({ label }) => label).sort((a, b) => a.stamp - b.stamp);
    const identities = new Map(oldestFirst.map(({ link }) => [link.serial, link]));
    this.candidates = [...identities.values()].map((link) =>
      this.linkOf(link, (labels) => this.witnesses(labels.filter((it) => this.fits(it, link)))),
    );
  }

  static async of(disks: Disk[], options: LayoutOptions, host: Host): Promise<Assembly> {
    if (disks.length === 0 || disks.length > 2 * maxDisks)
      throw new Refusal('wrong-shape', [], `A pool has 1 to ${maxDisks} disks`);
    const drives = disks.map((disk) => new Drive(disk, host.clock));
    return new Assembly(await readLabels(drives, options, host), drives, options, host);
  }

  /** No anchor of this pool, as far as these disks know, has a higher generation than this or the one in force. */
  get highestStamp(): number {
    return Math.max(...this.found.map(({ label }) => label.stamp));
  }

  has(diskId: number): boolean {
    return this.found.some(({ label }) => label.diskId === diskId);
  }

  /** A parity disk's link, if the disk is here and is no old copy. */
  parityCandidate(membership: Membership, shape: LinkShape): Link | undefined {
    if (this.absences.lostColumns(membership, 'parity').includes(columnKey(shape.number, 0))) return undefined;
    return this.candidates.find(({ serial, whole }) => serial === shape.serial && whole);
  }

  /** The user has taken back a disk that another program wrote on. */
  get hasReclaimed(): boolean {
    return this.found.some(({ usurper }) => usurper !== undefined);
  }

  /** Fills the chain, or throws if the pool cannot be mounted with these disks. Writes nothing. `loss` is set for the spare index. */
  adopt(anchored: Membership, standIns: StandIns, loss?: string): void {
    const { chain, options } = this;
    this.refuseDiverged(anchored);
    const membership = loss ? anchored : this.checkHead(anchored);
    const notes = loss ? [`The pool is opened from its spare index, without ${loss}`] : [];
    if (options.readOnly && loss) chain.debts.incur({ kind: 'spare', reason: notes[0] });
    const links = membership.links.map((identity) => {
      const odd = this.found.find(
        ({ label }) => label.link.serial === identity.serial && !isSameLink(label.link, identity),
      );
      const short = this.found.find(
        ({ label }) =>
          label.link.serial === identity.serial &&
          !this.fits(label, identity) &&
          membership.seats.some((seat) => seat.diskId === label.diskId && seat.stamp <= label.stamp),
      );
      if (short)
        throw new Refusal(
          'disk-wrong-size',
          [remedy.mountWithout(short.drive.disk.path, 'degraded')],
          `${short.drive.disk.path} is truncated: the pool needs ${identity.geometry.diskBytes} bytes of it`,
        );
      if (odd)
        throw new Refusal(
          'not-a-member',
          [remedy.mountWithout(odd.drive.disk.path, 'degraded')],
          `The label of ${odd.drive.disk.path} disagrees with the pool about its place`,
        );
      return this.linkOf(identity, (labels, column) =>
        this.seat(labels, identity, column, membership, standIns, notes),
      );
    });
    const isCovered = (column: Column): boolean => standIns.isEnough && standIns.keys.includes(column.key!);
    const needed = links.filter(({ number }) => !isUnfinishedHeir(membership, number));
    for (const link of needed.filter((it) => !it.whole)) {
      const lost = link.columns.filter((column) => column.isLost);
      if (lost.every((column) => isCovered(column) && (column.members.length > 0 || options.degraded))) continue;
      const what = `${capitalised(absentText(lost.flatMap(({ absent }) => absent)))} is missing`;
      // It holds only copies.
      if (link.role === 'meta') {
        notes.push(`${what}. It is the meta device, so the pool goes on without it; see dozefs status`);
        continue;
      }
      if (link.number === membership.head && !lost.every(isCovered))
        throw new Refusal(
          'head-missing',
          [remedy.reconnect],
          `${what}, and the pool cannot open without it: it is the head`,
        );
      if (!options.degraded)
        throw new Refusal(
          'disk-missing',
          [remedy.reconnect, remedy.mount('degraded')],
          [...notes, `${what}; give every disk of the pool, or go on without it with -o degraded`].join('. '),
        );
    }
    const short = needed
      .flatMap((link) => (link.role === 'meta' ? [] : link.columns))
      .find((column) => column.members.length < column.copies);
    if (short && !options.degraded) {
      const what = `The mirror partner of ${short.members[0].drive.disk.path} is missing${short.absent.length > 0 ? `, ${absentText(short.absent)}` : ''}; give it too, or use -o degraded`;
      throw new Refusal('disk-missing', [remedy.reconnect, remedy.mount('degraded')], [...notes, what].join('. '));
    }
    if (!options.degraded && !options.readOnly) refuseUnfinishedWithout(links, membership);
    chain.setLinks(links);
    chain.head = links.filter((link) => link.number === membership.head)[0];
    chain.anchoredHead = membership.head;
    for (const { drive, label } of this.found) {
      if (membership.links.some((link) => link.serial === label.link.serial)) continue;
      notes.push(`${drive.disk.path} ${objections.stranger}, and is left alone`);
    }
    for (const note of notes) chain.host.warn(note);
  }

  /** Disks that were given but play no part. */
  get unused(): Drive[] {
    return this.drives.filter((drive) => !this.chain.members.some((member) => member.drive === drive));
  }

  /** Recovery writes to the head, so its members must first say that the absent ones are out of date. */
  async updateHeadRosters(): Promise<void> {
    await allDone(this.chain.head.columns.filter((column) => column.rosterIsOld).map((column) => column.writeLabels()));
  }

  /** Stamps and mends every label. The head goes first, since no other disk may be ahead of it. */
  async stampAll(): Promise<void> {
    const { head, links } = this.chain;
    this.chain.firstGeneration = this.chain.generation;
    const strays = (member: Member): readonly number[] => this.found.find((it) => it.drive === member.drive)!.strays;
    await allDone(head.columns.map((column) => column.writeLabels(strays)));
    const body = links.filter((link) => link !== head).flatMap((link) => link.columns);
    await allDone(body.map((column) => column.tryWriteLabels(strays)));
    const wasSingle = ({ member }: Post): boolean => this.found.some((it) => it.drive === member.drive && it.isSingle);
    await checkFixedPlaces(this.chain, () => [], postsOf(this.chain).filter(wasSingle));
  }

  private foundOf(label: Label): Found {
    return this.found.find((it) => it.label === label)!;
  }

  private fits(label: Label, { geometry }: LinkIdentity): boolean {
    return this.foundOf(label).drive.disk.sizeBytes >= geometry.diskBytes;
  }

  private pathOf(label: Label): string {
    return this.foundOf(label).drive.disk.path;
  }

  private memberOf(label: Label, seat = newSeat(label.diskId)) {
    const member: Member = {
      drive: this.foundOf(label).drive,
      label,
      seat,
      state: seat.backlog ? 'behind' : 'current',
    };
    return member;
  }

  private linkOf(identity: LinkIdentity, columnOf: (labels: Label[], column: number) => Column): Link {
    const own = this.found.map(({ label }) => label).filter((label) => label.link.serial === identity.serial);
    own.sort((a, b) => a.diskId - b.diskId);
    const columns = Array.from({ length: identity.geometry.columns }, (_, column) =>
      columnOf(
        own.filter((label) => label.column === column),
        column,
      ),
    );
    return new Link(identity, columns, this.chain);
  }

  private witnesses(labels: Label[]): Column {
    return new Column(
      witnessesAmong(labels).map((label) => this.memberOf(label)),
      this.chain,
      1,
    );
  }

  /** Whichever of two such disks gave the anchor, only the user can choose. An old copy is no candidate. */
  private refuseDiverged({ seats, generation }: Membership): void {
    const seatOf = (label: Label): Seat | undefined => seats.find((seat) => seat.diskId === label.diskId);
    const labels = this.found
      .map(({ label }) => label)
      .filter((it) => standingOf(it, seatOf(it), generation) !== 'old copy');
    for (const { link, column } of labels) {
      const { current, diverged } = byRosters(
        labels.filter((it) => it.link.serial === link.serial && it.column === column),
      );
      if (!diverged) continue;
      throw new Refusal(
        'disks-diverged',
        [...current.map((label) => remedy.mountWithout(this.pathOf(label), 'degraded'))],
        `${current.map((label) => this.pathOf(label)).join(' and ')} have diverged: each was written without the ` +
          'other. Mount the one to keep with -o degraded, then give the other to dozefs disk replace --force',
      );
    }
  }

  private checkHead(membership: Membership): Membership {
    const ahead = this.found.find(({ label }) => isAheadOf(label, membership.generation));
    const serial = membership.links.find((link) => link.number === membership.head)?.serial;
    const head = this.candidates.find((link) => link.serial === serial);
    // A pool without its head is refused for that.
    if (!ahead || !head?.whole) return membership;
    this.acceptOld(
      `${head.name} is out of date: ${ahead.drive.disk.path} has been used with a later state of the head`,
    );
    // Its seats are as old as it is.
    return { ...membership, seats: [], generation: this.highestStamp };
  }

  private seat(
    labels: Label[],
    shape: LinkShape,
    column: number,
    membership: Membership,
    standIns: StandIns,
    notes: string[],
  ): Column {
    const link = shape.number;
    const copies = shape.copies?.[column] ?? this.chain.pool.copies;
    const { generation, seats, staleDisks } = membership;
    const known =
      seats.length > 0
        ? seats.filter((seat) => seat.link === link && seat.column === column)
        : seatsFromLabels(labels, staleDisks, copies);
    const isStoodIn = standIns.keys.includes(columnKey(link, column));
    const isUnderParity = ({ voids }: Label): boolean =>
      membership.links.every(
        ({ number, role }) => role !== 'parity' || voidAtOf(voids, number) <= voidAtOf(this.chain.parity.voids, number),
      );
    const { members, absent, refused } = seatColumn(labels, known, generation, isStoodIn ? isUnderParity : undefined);
    const isNeeded = holdsFiles(shape) && !(isStoodIn && standIns.isEnough);
    let seated = [...members].map(([label, seat]) => this.memberOf(label, seat));
    const label = lastResortAmong(
      labels.filter((it) => this.fits(it, shape)),
      link === membership.head,
    );
    // A column has no seat left once it has been given up for the spare index.
    if (isNeeded && label && known.length > 0 && !seated.some(isTrusted)) {
      const objection = refused.get(label);
      const why = objection ? `: it ${objections[objection]}` : '';
      this.acceptOld(`${this.pathOf(label)} is out of date${why}; the pool needs the disk that was in use last`);
      // The others lose their seats: they hold what is given up here, so they must never be overwritten unasked.
      seated = [this.memberOf(label)];
      absent.length = 0;
      refused.delete(label);
    }
    for (const [label, objection] of refused) {
      notes.push(`${this.pathOf(label)} ${objections[objection]}, and is left alone`);
    }
    return new Column(seated, this.chain, copies, absent);
  }

  /** Throws unless the user has chosen to read, or to go on from, what is known to be out of date. */
  private acceptOld(what: string): void {
    const { chain, options } = this;
    if (!takesLastResort(options)) throw new Refusal('disk-behind', lastRemedies, `${what}. ${lastResorts}`);
    chain.debts.incur({ kind: 'old disk', reason: what });
    chain.host.warn(`${what}. Using it even so; dozefs scrub names the files whose data it lacks`);
  }
}

/** A replacement hides that a disk is missing. The disk may lose its seat then, and have what the others lack. */
function refuseUnfinishedWithout(links: readonly Link[], { seats }: Membership): void {
  for (const link of links.filter(holdsFiles)) {
    const here = link.members.map(({ seat }) => seat);
    const own = seats.filter((seat) => seat.link === link.number);
    const isAwaited = (seat: Seat): boolean =>
      (!seat.backlog || seat.replaces !== 0) && !here.some(({ diskId }) => diskId === seat.diskId);
    const lacking = own.some(({ replaces }) => replaces !== 0) ? own.filter(isAwaited) : [];
    if (lacking.length === 0) continue;
    const what = `${capitalised(absentText(lacking))} is missing, and a replacement is unfinished; give it too, or do without it with -o degraded`;
    throw new Refusal('disk-missing', [remedy.reconnect, remedy.mount('degraded')], what);
  }
}
