// Puts disks, given in any order, together into links, and refuses a set of them that would lose or harm data.
import { DozeError, messageOf } from '../base/errors.js';
import type { Host } from '../base/host.js';
import type { Disk } from '../disk/disk.js';
import { allDone, Drive } from '../disk/drive.js';
import { maxDisks } from '../format/geometry.js';
import { forbidsWriting, uuidText, type Label, type LinkIdentity } from '../format/label.js';
import { readLabel, type FoundLabel } from '../format/label-regions.js';
import type { LayoutOptions } from '../format/options.js';
import { newSeat, type PlacedSeat, type Seat } from '../format/seat.js';
import { byRosters, leastStale, seatColumn, seatsFromLabels, standingOf, witnessesAmong, type Objection } from '../format/trust.js';
import { Chain } from './chain.js';
import { Column, type Member } from './column.js';
import { Link, type LinkShape } from './link.js';

type Found = FoundLabel & { readonly drive: Drive };

/** What the newest anchor says the pool consists of. */
export interface Membership {
  readonly generation: number;
  readonly links: readonly LinkShape[];
  readonly head: number;
  /** Disks that the pool went on without. Only an anchor without seats needs them. */
  readonly staleDisks: readonly number[];
  /** Empty until the first writable mount by a dozefs that keeps them. */
  readonly seats: readonly PlacedSeat[];
}

const refuse = (message: string): DozeError => new DozeError('EINVAL', message);
const objections: Record<Objection, string> = {
  stranger: 'is not a member of the pool now',
  'old copy': "is an old copy of one of the pool's disks",
  diverged: 'has been written apart from the pool',
};
const lastResorts =
  'If that is gone for good, -o degraded,ro shows what is left, and -o degraded,accept_loss goes on from there';

/** A crash may come between the anchor of a link's new size and its labels. */
const isSameLink = (a: LinkIdentity, b: LinkIdentity): boolean => a.number === b.number && a.role === b.role && a.geometry.isResized(b.geometry);

async function labelled(drive: Drive, options: LayoutOptions, host: Host): Promise<Found | undefined> {
  const { path, sizeBytes } = drive.disk;
  try {
    const found = await readLabel(drive.watched, host);
    if (!found) throw refuse(`${path} is not a dozefs disk: it has no label at either end`);
    if (sizeBytes < found.label.link.geometry.diskBytes) {
      throw refuse(`${path} is truncated: it has ${sizeBytes} bytes and had ${found.label.sizeBytes}`);
    }
    if (found.usurper && !options.reclaim?.includes(path)) {
      const remedy = options.degraded ? '' : '; -o degraded goes on without it';
      throw refuse(
        `${path} was a dozefs disk, but now holds ${found.usurper} (-o reclaim=${path} overwrites that)${remedy}`,
      );
    }
    return { ...found, drive };
  } catch (error) {
    if (!options.degraded || (error instanceof DozeError && error.code === 'ENOTSUP')) throw error;
    host.warn(`${messageOf(error)}; going on without it`);
    return undefined;
  }
}

function checkSamePool(found: Found[], options: LayoutOptions): void {
  const [first] = found;
  for (const { drive, label } of found) {
    const { path } = drive.disk;
    if (label.pool.uuid !== first.label.pool.uuid) {
      const pools = `${uuidText(label.pool)}, not ${uuidText(first.label.pool)}`;
      throw refuse(`${path} belongs to another pool than ${first.drive.disk.path} (${pools})`);
    }
    const same = found.find((other) => other.label.diskId === label.diskId)!;
    if (same.drive !== drive) {
      const older = label.stamp < same.label.stamp ? path : same.drive.disk.path;
      const advice = label.stamp === same.label.stamp ? '' : `; leave out ${older}, which is the older`;
      throw refuse(`${path} is ${same.drive.disk.path} given twice, or a copy of it${advice}`);
    }
    if (forbidsWriting(label.pool) && !options.readOnly) {
      throw new DozeError('ENOTSUP', `${path} uses features of a newer format; upgrade, or mount with -o ro`);
    }
  }
}

export class Assembly {
  readonly chain: Chain;
  /** Every link that a label speaks of, with the disks on which to look for anchors. */
  readonly candidates: Link[];

  private constructor(
    private readonly found: Found[],
    private readonly drives: Drive[],
    private readonly options: LayoutOptions,
    host: Host,
  ) {
    this.chain = new Chain(found[0].label.pool, host, options.readOnly);
    const identities = new Map(found.map(({ label }) => [label.link.serial, label.link]));
    this.candidates = [...identities.values()].map((link) => this.linkOf(link, (labels) => this.witnesses(labels.filter((it) => this.fits(it, link)))));
  }

  static async of(disks: Disk[], options: LayoutOptions, host: Host): Promise<Assembly> {
    if (disks.length === 0 || disks.length > 2 * maxDisks) throw refuse(`A pool has 1 to ${maxDisks} disks`);
    const drives = disks.map((disk) => new Drive(disk, host.clock));
    const results = await Promise.allSettled(drives.map((drive) => labelled(drive, options, host)));
    const found = results.flatMap((result) => {
      if (result.status === 'rejected') throw result.reason;
      return result.value ?? [];
    });
    if (found.length === 0) throw refuse('None of the disks has a readable dozefs label');
    checkSamePool(found, options);
    return new Assembly(found, drives, options, host);
  }

  /** No anchor of this pool, as far as these disks know, has a higher generation than this or the one in force. */
  get highestStamp(): number {
    return Math.max(...this.found.map(({ label }) => label.stamp));
  }

  /** Fills the chain, or throws if the pool cannot be mounted with these disks. Writes nothing. `loss` is set for the spare index. */
  adopt(anchored: Membership, loss?: string): void {
    const { chain, options } = this;
    this.refuseDiverged(anchored);
    const membership = loss ? anchored : this.checkHead(anchored);
    const notes = loss ? [`The pool is opened from its spare index, without ${loss}`] : [];
    if (options.readOnly) chain.doubts.push(...notes);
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
      if (short) throw refuse(`${short.drive.disk.path} is truncated: link ${identity.number} needs ${identity.geometry.diskBytes} bytes of it`);
      if (odd)
        throw refuse(`The label of ${odd.drive.disk.path} disagrees with the pool about link ${identity.number}`);
      return this.linkOf(identity, (labels, column) => this.seat(labels, identity, column, membership, notes));
    });
    for (const link of links.filter((it) => !it.whole)) {
      const what = `A disk of link ${link.number} (of ${links.length} links) is missing`;
      if (link.number === membership.head) throw refuse(`${what}, and the pool cannot open without it: it is the head`);
      if (!options.degraded) throw refuse([...notes, `${what}; give every disk of the pool, or go on without it with -o degraded`].join('. '));
    }
    const short = links.flatMap((link) => link.columns).find((column) => column.members.length < column.copies);
    if (short && !options.degraded) {
      const what = `The mirror partner of ${short.members[0].drive.disk.path} is missing; give it too, or use -o degraded`;
      throw refuse([...notes, what].join('. '));
    }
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
    const member: Member = { drive: this.foundOf(label).drive, label, seat, state: seat.backlog ? 'stale' : 'ok' };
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
      this.chain, 1,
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
      throw refuse(
        `${current.map((label) => this.pathOf(label)).join(' and ')} have diverged: each was written without the ` +
          'other. Mount the one to keep with -o degraded, then give the other to dozefs disk replace --force',
      );
    }
  }

  /** A disk that has seen a later anchor than the head holds shows that the head is not the true one. */
  private checkHead(membership: Membership): Membership {
    const ahead = this.found.find(({ label }) => label.stamp > membership.generation);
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

  private seat(labels: Label[], shape: LinkShape, column: number, membership: Membership, notes: string[]): Column {
    const link = shape.number;
    const copies = shape.copies?.[column] ?? this.chain.pool.copies;
    const { generation, seats, staleDisks } = membership;
    const known =
      seats.length > 0
        ? seats.filter((seat) => seat.link === link && seat.column === column)
        : seatsFromLabels(labels, staleDisks, copies);
    const { members, absent, refused } = seatColumn(labels, known, generation);
    let seated = [...members].map(([label, seat]) => this.memberOf(label, seat));
    // A column has no seat left once it has been given up for the spare index.
    const formerMembers = labels.filter((it) => (it.stamp > 0 || it.roster.includes(it.diskId)) && this.fits(it, shape));
    if (formerMembers.length > 0 && known.length > 0 && !seated.some(({ state }) => state === 'ok')) {
      const [label] = leastStale(formerMembers);
      const objection = refused.get(label);
      const why = objection ? `: it ${objections[objection]}` : '';
      this.acceptOld(`${this.pathOf(label)} is out of date${why}; link ${link} needs the disk that was in use last`);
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
  private acceptOld(problem: string): void {
    const { chain, options } = this;
    if (!options.degraded || !(options.readOnly || options.acceptLoss)) throw refuse(`${problem}. ${lastResorts}`);
    if (options.readOnly) chain.doubts.push(problem);
    chain.host.warn(`${problem}. Using it even so; dozefs scrub names the files whose data it lacks`);
  }
}
