// Turns blank disks into links, for mkfs and for adding disks.
import { asFault, DozeError } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { Refusal } from '../base/problem.js';
import { floorToBlock, type Disk } from '../disk/disk.js';
import { allDone, Drive, succeeds } from '../disk/drive.js';
import type { Features } from '../format/features.js';
import {
  anchorSlotBytes,
  anchorSlotsPerEnd,
  labelRegionBytes,
  maxDisks,
  maxFlashCacheBytes,
  maxLinkBytes,
  minDiskBytes,
  minLogBytes,
  planGeometry,
  type Geometry,
} from '../format/geometry.js';
import {
  maxPoolLabelBytes,
  newSerial,
  noVoids,
  poolKeyBytes,
  uuidBytes,
  type LinkIdentity,
  type PoolIdentity,
  type Role,
} from '../format/label.js';
import type { FormatOptions } from '../format/options.js';
import { newSeat } from '../format/seat.js';
import type { Member } from '../members/roster.js';
import type { Chain } from '../pool/chain.js';
import { Column } from '../pool/column.js';
import { Link } from '../pool/link.js';

/** Zeroed at each end of a new disk, which removes the signatures of what it held. */
export const wipedBytes = 1 << 20;

export function newPoolIdentity(options: FormatOptions, host: Host, features: Features): PoolIdentity {
  const name = Buffer.from(options.label ?? '');
  if (name.length > maxPoolLabelBytes) {
    throw new DozeError('EINVAL', `A label has at most ${maxPoolLabelBytes} bytes, and this one has ${name.length}`);
  }
  return {
    uuid: host.randomBytes(uuidBytes).toString('latin1'),
    key: host.randomBytes(poolKeyBytes).toString('latin1'),
    name: name.toString('latin1'),
    copies: options.mirror ? 2 : 1,
    features,
  };
}

export function newMember(chain: Chain, link: LinkIdentity, column: number, disk: Disk): Member {
  const { pool, host } = chain;
  const diskId = newSerial(host);
  const label = {
    pool,
    link,
    column,
    diskId,
    sizeBytes: disk.sizeBytes,
    revision: 0,
    roster: [],
    stamp: 0,
    joined: 0,
    voids: noVoids,
  };
  return { drive: new Drive(disk, host.clock), label, seat: newSeat(diskId), state: 'current' };
}

/** Throws if the disks do not make whole links. Writes nothing. */
export function planLinks(
  chain: Chain,
  disks: Disk[],
  options: FormatOptions,
  role: Role = 'data',
  maxDiskBytes = Infinity,
): Link[] {
  const copies = options.mirror ? 2 : 1;
  const columns = options.stripe ?? 1;
  if (!Number.isInteger(columns) || columns < 1) throw new DozeError('EINVAL', 'A stripe is 1 or more disks wide');
  const perLink = columns * copies;
  if (disks.length === 0 || chain.members.length + disks.length > maxDisks) {
    throw new Refusal('wrong-shape', [], `A pool has 1 to ${maxDisks} disks`);
  }
  if (disks.length % perLink !== 0) {
    const shape = [copies > 1 && 'mirrors', columns > 1 && `stripes of ${columns}`].filter(Boolean).join(' and ');
    throw new Refusal('wrong-shape', [], `With ${shape} the number of disks must be a multiple of ${perLink}`);
  }
  const small = disks.find((disk) => disk.sizeBytes < minDiskBytes);
  if (small) {
    throw new Refusal(
      'disk-wrong-size',
      [],
      `${small.path} is too small: it has ${small.sizeBytes} bytes, and a disk needs 16M`,
    );
  }
  const numbers = Array.from({ length: maxDisks }, (_, number) => number).filter((number) => !chain.link(number));
  return numbers.slice(0, disks.length / perLink).map((number, nth) => {
    const own = disks.slice(nth * perLink, (nth + 1) * perLink);
    const geometry = planGeometry(columns, Math.min(maxDiskBytes, ...own.map((disk) => disk.sizeBytes)), options);
    const identity = { number, serial: newSerial(chain.host), geometry, role };
    const columnAt = (_: unknown, column: number): Column => {
      const pair = own.slice(column * copies, (column + 1) * copies);
      const members = pair.map((disk) => newMember(chain, identity, column, disk));
      return new Column(members, chain, copies);
    };
    return new Link(identity, Array.from({ length: columns }, columnAt), chain);
  });
}

/** A disk that serves the whole pool. It takes no records, so it has one log of the least size. */
export function planHelper(chain: Chain, disk: Disk, role: 'meta' | 'parity'): Link {
  return planLinks(chain, [disk], { logBytes: minLogBytes, groupBytes: maxLinkBytes }, role)[0];
}

/** One SSD, or two that mirror each other. What the link leaves at their end is a cache for files that have moved on. */
export function planLanding(chain: Chain, disks: Disk[]): Link {
  if (disks.length > 2)
    throw new Refusal('wrong-shape', [], 'A pool has one landing device, or two that mirror each other');
  const bytes = Math.min(...disks.map(({ sizeBytes }) => sizeBytes));
  const linkBytes = Math.ceil(bytes - Math.min(bytes / 2, maxFlashCacheBytes));
  return planLinks(chain, disks, { mirror: disks.length === 2 }, 'landing', linkBytes)[0];
}

/** A failure here is the new disk's alone, so this goes round the column and does not fail the pool. */
export async function wipeEnds({ drive }: Pick<Member, 'drive'>, chain: Chain): Promise<void> {
  await chain.buffers.lend(wipedBytes, async (zeros) => {
    await drive.write(0, zeros.fill(0), 'bulk');
    await drive.write(floorToBlock(drive.disk.sizeBytes) - wipedBytes, zeros, 'commit');
  });
}

/**
 * A disk that was once written apart from the pool has anchors and records that would pass for the pool's own.
 * Only what is not blank is written, so an image stays sparse. The caller flushes.
 */
export async function wipeRecords(
  link: Link,
  column: number,
  { drive }: Member,
  chain: Chain,
  inUse?: Geometry,
): Promise<void> {
  const { geometry, areas } = link;
  const anchors = [0, 1].map((end) => [geometry.anchorStart(end), anchorSlotsPerEnd * anchorSlotBytes]);
  const parts: [offset: number, bytes: number][] = [];
  for (const [start, bytes] of [...anchors, ...areas.logs.map((log) => [log.start, geometry.logBytes])]) {
    // A link that grows keeps what lies within its old size.
    for (let at = Math.max(0, (inUse?.linkBytes ?? 0) - start); at < bytes; at += wipedBytes) {
      geometry.split(start + at, Math.min(wipedBytes, bytes - at), (owner, offset, from, to) => {
        if (owner === column) parts.push([labelRegionBytes + offset, to - from]);
      });
    }
  }
  const zeros = Buffer.alloc(wipedBytes);
  for (const [offset, bytes] of parts) {
    await chain.buffers.lend(bytes, async (part) => {
      const isBlank = (await succeeds(drive.read(offset, part, 'bulk'))) && part.equals(zeros.subarray(0, bytes));
      if (!isBlank) await drive.write(offset, part.fill(0), 'bulk');
    });
  }
}

/** For a disk that is no member yet. */
export async function wipeDisk(link: Link, column: number, member: Member, chain: Chain): Promise<void> {
  await wipeEnds(member, chain);
  // Nothing has been written under a new pool's key.
  if (chain.generation > 0) await wipeRecords(link, column, member, chain);
  await member.drive.flush('bulk');
}

/** For writes that go round the column, and whose failure costs the pool nothing. */
export const preparing = <T>(
  { drive }: Pick<Member, 'drive'>,
  work: Promise<T>,
  advice = 'try another disk',
): Promise<T> =>
  work.catch((error: unknown) => {
    throw new Refusal(
      'new-disk-failed',
      [],
      `${drive.disk.path} failed while it was being prepared (${asFault(error).message}); ${advice}`,
    );
  });

export async function labelLinks(links: Link[], chain: Chain): Promise<void> {
  const label = async (link: Link, column: Column): Promise<void> => {
    for (const member of column.members) {
      await preparing(member, wipeDisk(link, link.columns.indexOf(column), member, chain));
      await preparing(member, column.labelFirst(member));
    }
  };
  await allDone(links.flatMap((link) => link.columns.map((column) => label(link, column))));
}
