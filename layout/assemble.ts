// Puts disks, given in any order, together into links, and decides which members of a mirror to trust.
import { isDeepStrictEqual } from 'node:util';
import { Chain } from './chain.js';
import { Column, type Member } from './column.js';
import type { Disk } from './disk.js';
import { Drive } from './drive.js';
import { DozeError, messageOf } from './errors.js';
import { maxDisks } from './geometry.js';
import type { Host } from './host.js';
import { forbidsWriting, readLabel, uuidText, type FoundLabel, type LinkIdentity } from './label.js';
import { Link } from './link.js';
import type { LayoutOptions } from './options.js';

type Found = FoundLabel & { readonly disk: Disk };

/** What the newest anchor says the pool consists of. */
export interface Membership {
  readonly links: readonly LinkIdentity[];
  readonly head: number;
  /** Disks that the pool went on without. */
  readonly staleDisks: readonly number[];
}

const pathOf = (member: Member): string => member.drive.disk.path;
const refuse = (message: string): DozeError => new DozeError('EINVAL', message);

async function labelled(disk: Disk, options: LayoutOptions, host: Host): Promise<Found | undefined> {
  try {
    const found = await readLabel(disk, host);
    if (!found) throw refuse(`${disk.path} is not a dozefs disk: it has no label at either end`);
    if (disk.sizeBytes < found.label.sizeBytes) {
      throw refuse(`${disk.path} is truncated: it has ${disk.sizeBytes} bytes and had ${found.label.sizeBytes}`);
    }
    return { ...found, disk };
  } catch (error) {
    if (!options.degraded || (error instanceof DozeError && error.code === 'ENOTSUP')) throw error;
    host.warn(`${messageOf(error)}; going on without it`);
    return undefined;
  }
}

/** A member is trusted if every member that trusts itself lists it. */
function judge(members: Member[]): void {
  const confident = members.filter(({ label }) => label.roster.includes(label.diskId));
  for (const member of confident) {
    if (confident.every(({ label }) => label.roster.includes(member.label.diskId))) member.state = 'ok';
  }
  if (confident.length > 1 && !members.some((member) => member.state === 'ok')) {
    throw refuse(
      `${confident.map(pathOf).join(' and ')} have diverged: each was written without the other. ` +
        'Mount the one to keep with -o degraded, then give the other to dozefs disk replace --force',
    );
  }
}

export class Assembly {
  readonly chain: Chain;
  /** Every link that a label speaks of. The anchor decides which of them belong. */
  readonly candidates: Link[];

  private constructor(
    private readonly found: Found[],
    private readonly disks: Disk[],
    private readonly options: LayoutOptions,
    host: Host,
  ) {
    this.chain = new Chain(found[0].label.pool, host, options.readOnly);
    const identities = new Map(found.map(({ label }) => [label.link.serial, label.link]));
    this.candidates = [...identities.values()].map((identity) => this.linkOf(identity));
  }

  static async of(disks: Disk[], options: LayoutOptions, host: Host): Promise<Assembly> {
    if (disks.length === 0 || disks.length > maxDisks + 1) throw refuse(`A pool has 1 to ${maxDisks} disks`);
    const results = await Promise.allSettled(disks.map((disk) => labelled(disk, options, host)));
    const found = results.flatMap((result) => {
      if (result.status === 'rejected') throw result.reason;
      return result.value ?? [];
    });
    if (found.length === 0) throw refuse('None of the disks has a readable dozefs label');
    const [first] = found;
    for (const { disk, label } of found) {
      if (label.pool.uuid !== first.label.pool.uuid) {
        const pools = `${uuidText(label.pool)}, not ${uuidText(first.label.pool)}`;
        throw refuse(`${disk.path} belongs to another pool than ${first.disk.path} (${pools})`);
      }
      const same = found.find((other) => other.label.diskId === label.diskId);
      if (same && same.disk !== disk) throw refuse(`${disk.path} is ${same.disk.path} given twice, or a copy of it`);
      if (forbidsWriting(label.pool) && !options.readOnly) {
        throw new DozeError('ENOTSUP', `${disk.path} uses features of a newer format; upgrade, or mount with -o ro`);
      }
    }
    return new Assembly(found, disks, options, host);
  }

  /** Fills the chain, or throws if the pool cannot be mounted with these disks. Writes nothing. */
  adopt(membership: Membership): void {
    const { chain, options } = this;
    const links = membership.links.map(
      (identity) => this.candidates.find((link) => link.serial === identity.serial) ?? this.linkOf(identity),
    );
    for (const [nth, link] of links.entries()) {
      const odd = link.members.find(({ label }) => !isDeepStrictEqual(label.link, membership.links[nth]));
      if (odd)
        throw refuse(`The label of ${pathOf(odd)} disagrees with the pool about link ${membership.links[nth].number}`);
      for (const column of link.columns) this.check(link, column, membership);
      if (link.whole) continue;
      const what = `A disk of link ${link.number} (of ${links.length} links) is missing`;
      if (link.number === membership.head) throw refuse(`${what}, and the pool cannot open without it: it is the head`);
      if (!options.degraded || !options.readOnly) {
        throw refuse(`${what}; give every disk of the pool, or use -o degraded,ro to read what lies on the others`);
      }
    }
    for (const link of links) {
      const short = link.columns.find((column) => column.members.length < chain.pool.copies);
      if (short && !options.degraded) {
        throw refuse(`The mirror partner of ${pathOf(short.members[0])} is missing; give it too, or use -o degraded`);
      }
    }
    chain.setLinks(links);
    for (const id of membership.staleDisks) chain.staleDisks.add(id);
    // One that caught up just before a crash is trusted by the labels, and not yet by the anchor.
    for (const { label, state } of chain.members) if (state === 'ok') chain.staleDisks.delete(label.diskId);
    chain.head = links.filter((link) => link.number === membership.head)[0];
    for (const disk of this.unused) {
      if (this.found.some((found) => found.disk === disk)) {
        chain.host.warn(`${disk.path} is not a member of the pool now, and is left alone`);
      }
    }
  }

  /** Disks that were given but play no part. */
  get unused(): Disk[] {
    return this.disks.filter((disk) => !this.chain.members.some((member) => member.drive.disk === disk));
  }

  /** Mends damaged labels, and records absent members as stale before anything is written without them. */
  async updateLabels(): Promise<void> {
    for (const column of this.chain.links.flatMap((link) => link.columns)) {
      const roster = column.trusted.map((member) => member.label.diskId).toSorted();
      const current = ({ label }: Member): boolean =>
        label.roster.toSorted().join() === roster.join() && this.found.some((it) => it.label === label && it.intact);
      if (!column.members.every(current)) await column.writeRoster();
    }
  }

  private check(link: Link, column: Column, { staleDisks }: Membership): void {
    const { members, trusted } = column;
    const outdated = trusted.length === 1 && staleDisks.includes(trusted[0].label.diskId);
    if (outdated && trusted[0].label.roster.length > 1) trusted[0].state = 'stale';
    if (members.length > 0 && column.trusted.length === 0 && !(this.options.degraded && this.options.readOnly)) {
      throw refuse(`${pathOf(members[0])} is out of date; link ${link.number} needs the disk that was its partner`);
    }
    // A crash in the middle of a replacement leaves one member too many. The stale one goes.
    const kept = members.toSorted((a, b) => Number(b.state === 'ok') - Number(a.state === 'ok'));
    column.members = kept.slice(0, Math.max(this.chain.pool.copies, column.trusted.length));
  }

  private linkOf(identity: LinkIdentity): Link {
    const { chain } = this;
    const columns = Array.from({ length: identity.geometry.columns }, (_, column) => {
      const members = this.found
        .filter(({ label }) => label.link.serial === identity.serial && label.column === column)
        .toSorted((a, b) => a.label.diskId - b.label.diskId)
        .map(({ disk, label }): Member => ({ drive: new Drive(disk, chain.host.clock), label, state: 'stale' }));
      judge(members);
      return new Column(members, chain);
    });
    return new Link(identity, columns, chain);
  }
}
