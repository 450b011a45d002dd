// What may happen to the disks while the power is off. Each is tried on a copy of them, taken at a crash.
import assert from 'node:assert/strict';
import type { JournalOptions } from '../../journal/api/options.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { labelRegionBytes, offsetOf } from '../../layout/format/geometry.js';
import { decodeLabel } from '../../layout/format/label.js';
import { Use } from '../../layout/pool/areas.js';
import type { Random } from '../support/random.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import { nextHost, type SimulatedPool } from '../support/simulated-pool.js';
import type { Scenario } from './scenario.js';
import { isRedundant, membersOf, type Shelf } from './shelf.js';

/** A sector that goes bad with the power is in one of the blocks most recently taken into use. */
const recentBlocks = 30;
const rottenBlocks = 40;

export interface Mishap {
  readonly name: string;
  readonly disks: SimulatedDisk[];
  readonly options?: Partial<JournalOptions>;
  /** File data may give EIO. */
  readonly damages?: boolean;
  /** The mount may be refused like this. If it is not, the pool must be whole. */
  readonly refusal?: RegExp;
  /** A whole link is gone, so its file data gives EIO. */
  readonly losesLink?: boolean;
  /** It is the head, or is about to be, or has just been: the pool may go back to this spare, or a later. */
  readonly spareGeneration?: number;
  /** Must not be written. */
  readonly bystander?: string;
  /** Stale members catch up before the pool is read. */
  readonly waits?: boolean;
  /** A mount without this disk comes first, unless it is refused. */
  readonly late?: string;
  /** What a disk missed is given up, so the pool need only open, and be sound. */
  readonly isLastResort?: boolean;
  /** Set once a mount, even an interrupted one, has put a former member in the lost disk's place. */
  usesFormerMember?: boolean;
}

interface Crash {
  readonly pool: SimulatedPool;
  readonly scenario: Scenario;
  readonly shelf: Shelf;
  readonly random: Random;
}

/** Every member has all the data, as far as the pool can know. */
function isWhole({ pool, shelf }: Crash): boolean {
  const { health, cleaner } = pool.journal.admin.status();
  return health === 'healthy' && !/disk|mirror|parity/.test(cleaner.activity) && !shelf.faultsAreSilent;
}

const poweredOff = ({ pool, random }: Crash): SimulatedDisk[] =>
  pool.disks.map((disk) => disk.afterPowerLoss(nextHost(pool.host, random.word())));

/** Not `degraded,ro`, which asks for whatever is left, nor `degraded` where that would go on without the disk's data. */
const ordinaryOptions = ({ pool, random }: Crash, path: string) =>
  membersOf(pool).some((disk) => disk.path === path) && isRedundant(pool, path) && random.chance(0.7)
    ? { degraded: true, readOnly: false }
    : { degraded: false };

function badSector(crash: Crash): Mishap | undefined {
  const { scenario, random } = crash;
  if (scenario.trouble !== 'none') return undefined;
  const disks = poweredOff(crash);
  const disk = random.pick(disks);
  // Until a disk that has grown is labelled again, only the first label tells where the second lies.
  if (decodeLabel(disk.peek(0), disk.path)?.sizeBytes !== disk.sizeBytes) return undefined;
  disk.breakSector(random.pick([0, ...disk.writtenBlocks().slice(-recentBlocks)]));
  return { name: `a bad sector on ${disk.path}`, disks, damages: true };
}

/** Either half of a mirror must hold all that was acknowledged, also one that has been away and has caught up. */
function lostMember(crash: Crash): Mishap | undefined {
  const { pool, random } = crash;
  const { path } = random.pick(membersOf(pool));
  if (!isRedundant(pool, path) || !isWhole(crash)) return undefined;
  const disks = poweredOff(crash).filter((disk) => disk.path !== path);
  return { name: `the loss of ${path}`, disks, options: { degraded: true } };
}

/** A parity disk that is short of room folds its copies of the spare index into parity. */
function spareIsPlain({ journal: { engine } }: SimulatedPool): boolean {
  const { spare, spareMap, chain, protection } = engine;
  const stretches = [
    ...(spare.note?.tables.flat() ?? []),
    ...spareMap.pieces.map(({ target, bytes }) => ({ address: target, bytes })),
  ];
  return stretches.every(({ address, bytes }) => {
    const { columns, geometry } = chain.placeOf(address).link;
    return columns.every(
      ({ key }, nth) =>
        !protection.disk?.map.shares.get(key)?.covered.overlaps(geometry.inColumn(nth, offsetOf(address), bytes)),
    );
  });
}

function lostLink(crash: Crash): Mishap | undefined {
  const { pool, random } = crash;
  const { chain, anchors, spare } = pool.journal.engine;
  const link = random.pick(chain.links);
  if (chain.links.length < 2 || !isWhole(crash)) return undefined;
  // With parity it takes two.
  const second = chain.parityLink && random.pick(chain.links.filter((it) => it !== link));
  const lost = second ? [link, second] : [link];
  const isHead = lost.some((it) => it === chain.head || it.number === anchors.inForce.head);
  const isNeeded =
    lost.some(({ role }) => role === 'data') &&
    (chain.dataLinks.every((it) => lost.includes(it)) || !anchors.inForce.spare || !spare.isWanted);
  if (isNeeded || (second && isHead && !spareIsPlain(pool))) return undefined;
  const paths = lost.flatMap((it) => random.pick(it.columns).members).map(({ drive }) => drive.disk.path);
  const disks = poweredOff(crash).filter(({ path }) => !paths.includes(path));
  const options = { degraded: true, acceptLoss: isHead || lost.some(({ role }) => role === 'parity') };
  return {
    name: `the loss of link ${lost.map(({ number }) => number).join(' and ')}`,
    disks,
    options,
    // A former member whose label is not yet erased must be left out by hand, or accepted.
    refusal: /it is not a member of the pool now/,
    losesLink: true,
    spareGeneration: isHead ? anchors.inForce.spare.generation : undefined,
  };
}

function oldCopy(crash: Crash): Mishap | undefined {
  const { pool, shelf, random } = crash;
  const members = membersOf(pool).map(({ path }) => path);
  const copy = random.pick(shelf.oldCopies);
  // A copy of a pool's only disk is a copy of the pool.
  if (!copy || members.length < 2 || !isWhole(crash)) return undefined;
  const disks = [...poweredOff(crash).filter(({ path }) => path !== copy.path), copy];
  // A copy that was taken while its disk was being replaced cannot be told from one that went on alone.
  const apart = members.includes(copy.path) ? '' : '|have diverged';
  const refusal = new RegExp(`out of date|it is the head|is missing|is truncated${apart}`);
  return {
    name: `an old copy of ${copy.path}`,
    disks,
    options: ordinaryOptions(crash, copy.path),
    refusal,
    bystander: copy.path,
  };
}

/** Another filesystem is made on a member, and leaves the label at its far end. */
function usurped(crash: Crash): Mishap | undefined {
  const { pool, random } = crash;
  if (membersOf(pool).length < 2 || !isWhole(crash)) return undefined;
  const disks = poweredOff(crash);
  const disk = disks.find(({ path }) => path === random.pick(membersOf(pool)).path);
  if (!disk) return undefined;
  for (const block of [random.below(2), 2, 16]) disk.poke(block * blockBytes, random.bytes(blockBytes));
  const refusal = /now holds other data|is missing|is out of date: it is not a member|No disk given holds an anchor/;
  return {
    name: `a filesystem on ${disk.path}`,
    disks,
    options: ordinaryOptions(crash, disk.path),
    refusal,
    bystander: disk.path,
  };
}

/** The trusted half rots where the half that is behind is still right. Catching up must not spread that. */
function rottenSource(crash: Crash): Mishap | undefined {
  const { pool, scenario, shelf, random } = crash;
  if (scenario.trouble !== 'member' || shelf.faultsAreSilent || scenario.format.stripe !== 1) return undefined;
  const link = pool.journal.engine.chain.links.find(({ members }) => members.some(({ state }) => state === 'failed'));
  if (link?.members.length !== 2 || pool.journal.engine.chain.parityLink) return undefined;
  const disks = poweredOff(crash);
  const [source, behind] = ['ok', 'failed'].map((state) =>
    disks.find(({ path }) => path === link.members.find((it) => it.state === state).drive.disk.path),
  );
  const shared = source.writtenBlocks().filter((offset) => {
    const inSegment = link.areas.use[link.geometry.areaAt(offset - labelRegionBytes)] === Use.data;
    return inSegment && source.peek(offset).equals(behind.peek(offset));
  });
  for (const offset of shared.slice(-rottenBlocks)) source.rot(offset + random.below(blockBytes));
  return { name: `rot on ${source.path} while ${behind.path} is behind`, disks, waits: true };
}

/** A disk has dropped out of a pool with parity, and works again at a boot for which another is late, or dead. */
function lateDisk(crash: Crash): Mishap | undefined {
  const { pool, shelf, random } = crash;
  const { chain, protection } = pool.journal.engine;
  const [lost, ...more] = chain.dataColumns.filter(({ isLost }) => isLost);
  const others = chain.members.filter((member) => !lost?.members.includes(member));
  if (!protection.isComplete || lost?.seats.length !== 1 || more.length > 0 || shelf.faultsAreSilent) return undefined;
  const [{ backlog, lastHolder }] = lost.seats;
  // Until they have been told, they cannot know better than the disk that comes back. Nothing is acknowledged meanwhile.
  const isKnown = others.every(({ seat }) => seat.stamp > backlog.since);
  if (!lastHolder || !isKnown || chain.dataColumns.length < 2 || pool.journal.admin.status().job) return undefined;
  const late = random.pick(others).drive.disk.path;
  if (random.chance(0.3)) {
    const disks = poweredOff(crash).filter(({ path }) => path !== late);
    const options = { degraded: true, acceptLoss: true, readOnly: false };
    return { name: `${late} dead while another disk is behind`, disks, options, isLastResort: true };
  }
  return {
    name: `${late} late while another disk is behind`,
    disks: poweredOff(crash),
    late,
    waits: true,
  };
}

export function drawMishap(crash: Crash): Mishap | undefined {
  const { random } = crash;
  if (!random.chance(0.5)) return undefined;
  const late = random.chance(0.5) ? lateDisk(crash) : undefined;
  return (
    late ??
    random.pick([badSector, lostMember, lostMember, lostMember, lostLink, lostLink, oldCopy, usurped, rottenSource])(
      crash,
    )
  );
}

export function checkBystander({ bystander }: Mishap, disks: SimulatedDisk[]): void {
  const writes = disks.find(({ path }) => path === bystander)?.counts.writes ?? 0;
  assert.equal(writes, 0, `${bystander} is not the pool's to write`);
}
