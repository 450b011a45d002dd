// What may happen to the disks while the power is off. Each is tried on a copy of them, taken at a crash.
import { postOf } from '../../layout/array/posts.js';
import type { ProblemCode } from '../../layout/base/problem.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { offsetOf } from '../../layout/format/geometry.js';
import type { Link } from '../../layout/pool/link.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { badSector, rottenSource, stuckPatch, unwritableDisk } from './bad-media.js';
import { isWhole, ordinaryOptions, poweredOff, type Crash } from './crash.js';
import type { Focus } from './focus.js';
import type { Cost, Mishap } from './mishap.js';
import { isRedundant, labelOf, membersOf } from './shelf.js';

const mishapChance = 0.3;

/** Either half of a mirror must hold all that was acknowledged, also one that has been away and has caught up. */
function lostMember(crash: Crash): Mishap | undefined {
  const { pool, random } = crash;
  const { path } = random.pick(membersOf(pool));
  if (!isRedundant(pool, path) || !isWhole(crash)) return undefined;
  const disks = poweredOff(crash).filter((disk) => disk.path !== path);
  return { name: `the loss of ${path}`, disks, victims: [path], options: { degraded: true } };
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

const isHead = ({ journal: { engine } }: SimulatedPool, link: Link): boolean =>
  link === engine.chain.head || link.number === engine.anchors.inForce.head;

/** Invariant 11. Undefined if the pool cannot do without these links. */
function costOfLosing(pool: SimulatedPool, lost: Link[]): Cost | undefined {
  const { chain, anchors, spare } = pool.journal.engine;
  const hasSpare = anchors.inForce.spare && spare.isWanted && spare.trouble === undefined;
  const losesHead = lost.some((link) => isHead(pool, link));
  const isNeeded =
    lost.some(({ role }) => role === 'data') && (chain.dataLinks.every((it) => lost.includes(it)) || !hasSpare);
  if (isNeeded || (lost.length > 1 && losesHead && !spareIsPlain(pool))) return undefined;
  return { losesLink: true, spareGeneration: losesHead ? anchors.inForce.spare.generation : undefined };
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

/** With parity it takes two. */
function withSecond({ pool, random }: Crash, link: Link): Link[] {
  const { links, parityLink } = pool.journal.engine.chain;
  return parityLink ? [link, random.pick(links.filter((it) => it !== link))] : [link];
}

function lostHead(crash: Crash): Mishap | undefined {
  const { head, links } = crash.pool.journal.engine.chain;
  return links.length < 2 ? undefined : loseLinks(crash, withSecond(crash, head));
}

function lostLink(crash: Crash): Mishap | undefined {
  const { head, links } = crash.pool.journal.engine.chain;
  const link = crash.random.pick(links.filter((it) => it !== head));
  return link && loseLinks(crash, withSecond(crash, link));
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

/** A disk has dropped out of a pool with parity. Returns another, which is to be lacking when that one works again. */
function otherThanDropout({ pool, shelf, random }: Crash): string | undefined {
  const { chain, protection } = pool.journal.engine;
  const [lost, ...more] = chain.dataColumns.filter(({ isLost }) => isLost);
  const others = chain.members.filter((member) => !lost?.members.includes(member));
  if (!protection.isComplete || lost?.seats.length !== 1 || more.length > 0 || shelf.faultsAreSilent) return undefined;
  const [{ backlog, lastHolder }] = lost.seats;
  // Until they have been told, they cannot know better than the disk that comes back. Nothing is acknowledged meanwhile.
  const isKnown = others.every(({ seat }) => seat.stamp > backlog.since);
  if (!lastHolder || !isKnown || chain.dataColumns.length < 2 || pool.journal.admin.status().job) return undefined;
  return random.pick(others).drive.disk.path;
}

function lateDisk(crash: Crash): Mishap | undefined {
  const late = otherThanDropout(crash);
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
  const dead = otherThanDropout(crash);
  if (!dead) return undefined;
  return {
    name: `${dead} dead while another disk is behind`,
    disks: poweredOff(crash).filter(({ path }) => path !== dead),
    victims: [dead],
    options: { degraded: true, acceptLoss: true, readOnly: false },
    cost: { losesLink: true, usesOldDisk: true, mayRewind: true },
  };
}

/** Those that need a rare state weigh more, so that it is not wasted. */
const mishaps: [name: string, weight: number, strike: (crash: Crash) => Mishap | undefined][] = [
  ['a bad sector', 1, badSector],
  ['a patch that stays bad', 1, stuckPatch],
  ['a disk that cannot be written', 1, unwritableDisk],
  ['the loss of a member', 3, lostMember],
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
