// What may happen to the disks while the power is off. Each is tried on a copy of them, taken at a crash.
import { postOf } from '../../layout/array/posts.js';
import type { ProblemCode } from '../../layout/base/problem.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { labelRegionBytes, offsetOf } from '../../layout/format/geometry.js';
import { holdsFiles } from '../../layout/format/label.js';
import { isTrusted } from '../../layout/members/state.js';
import type { Link } from '../../layout/pool/link.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { badSector, patchBytes, rottenSource, stuckPatch, unwritableDisk } from './bad-media.js';
import { isWhole, ordinaryOptions, poweredOff, type Crash } from './crash.js';
import type { Focus } from './focus.js';
import type { Cost, Mishap } from './mishap.js';
import { disksCovered, isLanding, isRedundant, labelOf, membersOf } from './shelf.js';

const mishapChance = 0.3;

/** Either half of a mirror must hold all that was acknowledged, also one that has been away and has caught up. */
function lostMember(crash: Crash): Mishap | undefined {
  const { pool, random } = crash;
  const count = random.chance(0.8) ? Math.max(1, disksCovered(pool)) : 1;
  const victims = random.shuffled(membersOf(pool).map(({ path }) => path)).slice(0, count);
  const isCovered =
    victims.every((path) => isRedundant(pool, path)) && victims.filter((path) => isLanding(pool, path)).length < 2;
  if (!isCovered || !isWhole(crash)) return undefined;
  if (victims.length > 1) crash.tally.note('mishap', 'the loss of two members');
  const disks = poweredOff(crash).filter(({ path }) => !victims.includes(path));
  return { name: `the loss of ${victims.join(' and ')}`, disks, victims, options: { degraded: true } };
}

/** Two parity disks make up for a lost disk and bad patches on any other. */
function lostAndSpoilt(crash: Crash): Mishap | undefined {
  const { pool, scenario, random } = crash;
  if (disksCovered(pool) < 2 || scenario.trouble !== 'none' || !isWhole(crash)) return undefined;
  const victims = random.shuffled(membersOf(pool).map(({ path }) => path)).slice(0, 2);
  if (victims.some((path) => isLanding(pool, path))) return undefined;
  const disks = poweredOff(crash).filter(({ path }) => path !== victims[0]);
  const disk = disks.find(({ path }) => path === victims[1]);
  const isInside = (offset: number) =>
    offset >= labelRegionBytes && offset + patchBytes <= disk.sizeBytes - labelRegionBytes;
  const how = random.pick(['rot', 'unreadable'] as const);
  const offset = random.pick(disk.writtenBlocks().filter(isInside));
  // A silent patch may pass for the end of a log.
  disk.spoil(offset, how === 'rot' ? blockBytes : random.pick([blockBytes, patchBytes]), how);
  const name = `the loss of ${victims[0]}, and ${how} bytes at ${offset} of ${victims[1]}`;
  return { name, disks, victims, options: { degraded: true }, spoils: true };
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
        !protection.disks.some(({ map }) =>
          map.shares.get(key)?.covered.overlaps(geometry.inColumn(nth, offsetOf(address), bytes)),
        ),
    );
  });
}

const isHead = ({ journal: { engine } }: SimulatedPool, link: Link): boolean =>
  link === engine.chain.head || link.number === engine.anchors.inForce.head;

/** Invariant 11. Undefined if the pool cannot do without these links. */
function costOfLosing(pool: SimulatedPool, lost: Link[]): Cost | undefined {
  const { chain, anchors, spare } = pool.journal.engine;
  const hasSpare = anchors.inForce.spare && spare.isWanted && spare.trouble === undefined;
  const losesHead = lost.some((link) => isHead(pool, link));
  const isNeeded = lost.some(holdsFiles) && (chain.dataLinks.every((it) => lost.includes(it)) || !hasSpare);
  if (isNeeded || (lost.length > 1 && losesHead && !spareIsPlain(pool))) return undefined;
  // While a checkpoint is written, the next spare may be in force on some disks.
  const losesOnlyLanding = lost.length === 1 && lost[0] === chain.landing && !pool.journal.engine.checkpointer.busy;
  return {
    losesLink: true,
    losesOnlyLanding,
    spareGeneration: losesHead ? anchors.inForce.spare.generation : undefined,
  };
}

function costOfLosingDisk(pool: SimulatedPool, path: string): Cost | undefined {
  return isRedundant(pool, path) ? {} : costOfLosing(pool, [postOf(pool.journal.engine.chain, path).link]);
}

/** A disk that has left one of these links, and whose label is not yet erased. */
const formerMemberOf = (links: Link[], disks: SimulatedDisk[]): string | undefined =>
  disks.find((disk) => {
    const label = labelOf(disk);
    const link = links.find(({ serial }) => serial === label?.link.serial);
    return link && !link.members.some(({ drive }) => drive.disk.path === disk.path);
  })?.path;

function loseLinks(crash: Crash, lost: Link[]): Mishap | undefined {
  const { pool, random } = crash;
  const cost = isWhole(crash) && costOfLosing(pool, lost);
  if (!cost) return undefined;
  const victims = lost.flatMap((it) => random.pick(it.columns).members).map(({ drive }) => drive.disk.path);
  const disks = poweredOff(crash).filter(({ path }) => !victims.includes(path));
  const oldDisk = formerMemberOf(lost, disks);
  const mishap = { name: `the loss of link ${lost.map(({ number }) => number).join(' and ')}`, disks, victims };
  const needsLeave = cost.spareGeneration !== undefined || lost.some(({ role }) => role === 'parity');
  // Half the time the user does not know what to type, and is told.
  if (random.chance(0.5)) {
    const refusals: ProblemCode[] = ['disk-missing', 'head-missing', 'parity-missing'];
    if (oldDisk) refusals.push('disk-behind');
    // Without leave nothing is given up, except by a pool that was about to do without these links anyway.
    return { ...mishap, options: { degraded: false }, refusals, costIfAccepted: cost, oldDisk };
  }
  return {
    ...mishap,
    options: { degraded: true, acceptLoss: needsLeave },
    cost: { ...cost, usesOldDisk: oldDisk !== undefined },
    refusals: oldDisk ? ['disk-behind'] : [],
    costIfAccepted: cost,
    oldDisk,
  };
}

/** It takes one more than there are parity disks. */
function beyondParity({ pool, random }: Crash, link: Link): Link[] {
  const others = random.shuffled(pool.journal.engine.chain.links.filter((it) => it !== link));
  // Parity never stands in for a landing link.
  return [link, ...others.slice(0, link.role === 'landing' && random.chance(0.6) ? 0 : disksCovered(pool))];
}

function lostHead(crash: Crash): Mishap | undefined {
  const { head, links } = crash.pool.journal.engine.chain;
  return links.length < 2 ? undefined : loseLinks(crash, beyondParity(crash, head));
}

function lostLink(crash: Crash): Mishap | undefined {
  const { head, links } = crash.pool.journal.engine.chain;
  const link = crash.random.pick(links.filter((it) => it !== head));
  return link && loseLinks(crash, beyondParity(crash, link));
}

function oldCopy(crash: Crash): Mishap | undefined {
  const { pool, shelf, random } = crash;
  const members = membersOf(pool).map(({ path }) => path);
  const copy = random.pick(shelf.oldCopies);
  // A copy of a pool's only disk is a copy of the pool.
  if (!copy || members.length < 2 || !isWhole(crash)) return undefined;
  const { path } = copy;
  const all = poweredOff(crash);
  const mishap = {
    name: `an old copy of ${path}`,
    disks: [...all.filter((disk) => disk.path !== path), copy],
    victims: [path],
    options: ordinaryOptions(crash, path),
    originals: all.filter((disk) => disk.path === path),
    bystander: path,
  };
  const refusals: ProblemCode[] = ['disk-behind', 'head-missing', 'disk-missing', 'disk-wrong-size'];
  // A copy that was taken while its disk was being replaced cannot be told from one that went on alone.
  if (!members.includes(path)) return { ...mishap, refusals: [...refusals, 'disks-diverged'] };
  const cost = costOfLosingDisk(pool, path);
  const mayRewind = isHead(pool, postOf(pool.journal.engine.chain, path).link);
  return { ...mishap, refusals, costIfAccepted: cost && { ...cost, mayRewind }, oldDisk: path };
}

/** Another filesystem is made on a member, and leaves the label at its far end. */
function usurped(crash: Crash): Mishap | undefined {
  const { pool, random } = crash;
  if (membersOf(pool).length < 2 || !isWhole(crash)) return undefined;
  const { path } = random.pick(membersOf(pool));
  const disks = poweredOff(crash);
  const disk = disks.find((it) => it.path === path);
  const originals = [disk.reopened()];
  for (const block of [random.below(2), 2, 16]) disk.poke(block * blockBytes, random.bytes(blockBytes));
  const { link } = postOf(pool.journal.engine.chain, path);
  return {
    name: `a filesystem on ${path}`,
    disks,
    victims: [path],
    options: ordinaryOptions(crash, path),
    refusals: ['disk-overwritten', 'disk-missing', 'head-missing', 'disk-behind'],
    originals,
    costIfAccepted: costOfLosingDisk(pool, path),
    oldDisk: formerMemberOf([link], disks),
    bystander: path,
  };
}

/** Disks have dropped out of a pool with parity. Returns another, which is to be lacking when they work again. */
function otherThanDropouts({ pool, shelf, random }: Crash): { path: string; isCovered: boolean } | undefined {
  const { chain } = pool.journal.engine;
  const lost = chain.dataColumns.filter(({ isLost }) => isLost);
  const others = chain.members.filter(isTrusted);
  const spare = disksCovered(pool) - lost.length;
  if (lost.length === 0 || spare < 0 || lost.some(({ seats }) => seats.length !== 1) || shelf.faultsAreSilent)
    return undefined;
  const left = chain.seating.seats.filter(({ backlog }) => backlog);
  // Until they have been told, they cannot know better than the disk that comes back. Nothing is acknowledged meanwhile.
  const isKnown = others.every(({ seat }) => left.every(({ backlog }) => seat.stamp > backlog.since));
  const mayReturn = lost.every(({ seats }) => seats[0].lastHolder);
  if (!mayReturn || !isKnown || chain.dataColumns.length <= lost.length || pool.journal.admin.status().job)
    return undefined;
  return {
    path: random.pick(others.filter(({ label }) => label.link.role !== 'landing')).drive.disk.path,
    isCovered: spare > 0,
  };
}

function lateDisk(crash: Crash): Mishap | undefined {
  const late = otherThanDropouts(crash)?.path;
  if (!late) return undefined;
  return {
    name: `${late} late while another disk is behind`,
    disks: poweredOff(crash),
    victims: [late],
    late,
    waits: true,
  };
}

function deadDisk(crash: Crash): Mishap | undefined {
  const { path: dead, isCovered } = otherThanDropouts(crash) ?? {};
  if (!dead) return undefined;
  return {
    name: `${dead} dead while another disk is behind`,
    disks: poweredOff(crash).filter(({ path }) => path !== dead),
    victims: [dead],
    options: { degraded: true, acceptLoss: !isCovered, readOnly: false },
    cost: isCovered ? {} : { losesLink: true, usesOldDisk: true, mayRewind: true },
  };
}

/** Those that need a rare state weigh more, so that it is not wasted. */
const mishaps: [name: string, weight: number, strike: (crash: Crash) => Mishap | undefined][] = [
  ['a bad sector', 1, badSector],
  ['a patch that stays bad', 1, stuckPatch],
  ['a disk that cannot be written', 1, unwritableDisk],
  ['the loss of a member', 3, lostMember],
  ['a lost disk and a bad patch', 2, lostAndSpoilt],
  ['the loss of the head', 1, lostHead],
  ['the loss of another link', 1, lostLink],
  ['an old copy of a disk', 1, oldCopy],
  ['another filesystem on a disk', 1, usurped],
  ['a late disk while another is behind', 6, lateDisk],
  ['a dead disk while another is behind', 3, deadDisk],
  ['rot on a mirror whose partner is behind', 6, rottenSource],
];

/** Those that a long run must meet. */
export const mishapNames = ({ parity, mishap = '' }: Focus): string[] =>
  mishaps
    .filter(([name, , strike]) => name.includes(mishap) && !(parity && strike === rottenSource))
    .map(([name]) => name);

/** Draws among those that the pool's state allows. With `word`, it always does, among those that have it in their names. */
export function drawMishap(crash: Crash, word?: string): Mishap | undefined {
  const { random, tally } = crash;
  if (!word && !random.chance(mishapChance)) return undefined;
  const wanted = mishaps.filter(([name]) => name.includes(word ?? ''));
  const lots = random.shuffled(wanted.flatMap((row) => Array<typeof row>(row[1]).fill(row)));
  for (const [name, , strike] of new Set(lots)) {
    const mishap = strike(crash);
    if (!mishap) continue;
    tally.note('mishap', name);
    return mishap;
  }
  tally.note('mishap', 'none, although one was drawn');
  return undefined;
}
