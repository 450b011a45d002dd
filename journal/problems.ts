// Each known fault that is outstanding, with the commands that deal with it (invariant 14).
import { problem, remedy, unwritable, type Problem } from '../layout/base/problem.js';
import { isWornOut } from '../layout/format/flaws.js';
import type { Chain } from '../layout/pool/chain.js';
import type { Column, Member } from '../layout/pool/column.js';
import type { Link } from '../layout/pool/link.js';
import { unfinishedIn } from './admin/replace.js';
import { maxKnownFiles } from './data/damage-list.js';
import type { Engine } from './engine.js';

const waitsForData = 'The pool can have parity again once its lost data disk is back, or has been removed';

const pathOf = ({ drive }: Member): string => drive.disk.path;

function ofStale(member: Member, idle: boolean, doing: string): Problem {
  const disk = pathOf(member);
  return idle
    ? problem(
        'disk-behind',
        [remedy.replace({ disk })],
        `${disk} is out of date; run dozefs disk replace MOUNTPOINT ${disk}`,
      )
    : problem('disk-behind', [remedy.wait], `${disk} is ${doing}`);
}

/** It has no member that is up to date. */
function ofLostColumn(chain: Chain, link: Link, column: Column, idle: boolean): Problem {
  const failed = column.members.filter(({ state }) => state === 'failed');
  const [code, what] =
    failed.length > 0
      ? (['disk-failed', `${failed.map(pathOf).join(' and ')} has failed`] as const)
      : (['disk-missing', `A disk of link ${link.number} is missing`] as const);
  const stale = column.members.find(({ state }) => state === 'stale');
  if (column.isStoodIn && stale) return ofStale(stale, idle, 'being rebuilt');
  if (link.role === 'parity' && chain.lacksDataDisk) return problem(code, [], `${what}. ${waitsForData}`);
  if (column.isStoodIn || link.role === 'parity') {
    const canRemove = link.role === 'parity' || chain.dataLinks.length > 1;
    const orRemove = canRemove ? ', or dozefs disk remove MOUNTPOINT missing' : '';
    const effect = column.isStoodIn ? 'parity stands in for it' : 'the pool has no parity';
    return problem(
      code,
      [remedy.replace(), ...(canRemove ? [remedy.removeMissing] : [])],
      `${what}, and ${effect}; run dozefs disk replace with a new disk${orRemove}`,
    );
  }
  const last = column.sources.at(0);
  if (stale && !last && column.guard) {
    const back = `Give that one back, and run dozefs disk replace MOUNTPOINT ${pathOf(stale)}`;
    return problem(
      'disk-behind',
      [remedy.reconnect, remedy.removeMissing],
      `${pathOf(stale)} is only partly rebuilt, as another disk is lost${goingOn(link, back)}`,
    );
  }
  if (last && column.isStillReadable) {
    const disk = pathOf(last);
    const { code, message, remedies } = unwritable(disk);
    const again = `; if it works again, run dozefs disk replace MOUNTPOINT ${disk}`;
    return problem(code, [...remedies, remedy.replace({ disk })], message + again);
  }
  const back = last ? `If it works again, run dozefs disk replace MOUNTPOINT ${pathOf(last)}` : 'Mount with it again';
  const first = last ? remedy.replace({ disk: pathOf(last) }) : remedy.reconnect;
  return problem(code, [first, remedy.removeMissing], `${what}${goingOn(link, back)}`);
}

/** `idle` if no job is running that may be dealing with it. */
function* ofColumn(chain: Chain, link: Link, column: Column, idle: boolean): Generator<Problem> {
  const { members, trusted, copies } = column;
  if (trusted.length === 0) return yield ofLostColumn(chain, link, column, idle);
  const unfinished = idle ? unfinishedIn(column) : undefined;
  if (unfinished) {
    const [old, disk] = [pathOf(unfinished.leaver), pathOf(unfinished.heir)];
    yield problem(
      'replacement-unfinished',
      [remedy.replace({ old, disk })],
      `A replacement is unfinished; run dozefs disk replace MOUNTPOINT ${old} ${disk}`,
    );
  }
  for (const member of members) if (member.state === 'stale') yield ofStale(member, idle, 'being brought up to date');
  for (const disk of members.filter(({ state }) => state === 'failed').map(pathOf)) {
    yield problem(
      'disk-failed',
      [remedy.replace(), remedy.replace({ disk })],
      `${disk} has failed; run dozefs disk replace with a new disk, or with this one again`,
    );
  }
  if (members.length < copies)
    yield problem('disk-missing', [remedy.reconnect, remedy.replace()], `A disk of link ${link.number} is missing`);
}

function goingOn({ areas }: Link, back: string): string {
  const hasData = areas.liveBytes > areas.indexBytes + areas.spareBytes;
  return `${hasData ? '; dozefs damaged lists its files' : ''}. ${back}; if it is gone for good, run dozefs disk remove MOUNTPOINT missing`;
}

/** What is wrong with disks that are still in use. */
function* ofAiling({ protection }: Engine, link: Link): Generator<Problem> {
  if (link.whole && link.areas.silent) {
    yield problem(
      'disk-silent',
      [remedy.scrub, remedy.removeMissing],
      `${link.name} does not answer${goingOn(link, 'If it works again, run dozefs scrub')}`,
    );
  }
  for (const member of link.areas.silent ? [] : link.members.filter(({ state }) => state === 'ok')) {
    const disk = pathOf(member);
    if (member.isUnwritable) yield unwritable(disk);
    const { flaws } = member.seat;
    const isOverrun = link.role === 'parity' && protection.disk?.badSlots.areTooMany;
    if (isOverrun || isWornOut(flaws) || flaws.some(({ isFixed }) => isFixed)) {
      yield problem(
        'disk-flawed',
        [remedy.replace({ old: disk })],
        `${disk} has bad sectors that can be neither mended nor avoided; run dozefs disk replace MOUNTPOINT ${disk} NEW`,
      );
    } else if (flaws.length > 0 && link.areas.flawedInUse.length > 0) {
      yield problem(
        'disk-flawed',
        [remedy.scrub, remedy.restore, remedy.delete, remedy.replace({ old: disk })],
        `${disk} has bad sectors that cannot be mended, and data lies there. dozefs scrub moves it, if it can be read and the pool has room`,
      );
    }
    if (member.drive.failsEveryRead) {
      yield problem(
        'disk-silent',
        [remedy.scrub, remedy.mountWithout(disk, 'degraded')],
        `${disk} fails every read. If it works again, run dozefs scrub; if it is dead, mount without it with -o degraded`,
      );
    }
  }
}

function* ofParity({ chain, parityJobs }: Engine, idle: boolean): Generator<Problem> {
  if (parityJobs.isUnbuilt) {
    const disk = chain.parityLink!.name;
    if (chain.lacksDataDisk) yield problem('parity-incomplete', [], waitsForData);
    else if (!idle) yield problem('parity-incomplete', [remedy.wait], 'Parity is being built');
    else
      yield problem(
        'parity-incomplete',
        [remedy.replace({ disk })],
        `Parity is not complete; run dozefs disk replace MOUNTPOINT ${disk}`,
      );
  }
  if (parityJobs.protection.disk?.isDoubted && !parityJobs.waitsForDisk)
    yield problem('parity-doubted', [remedy.scrub], 'Part of parity may be wrong or missing; run dozefs scrub');
}

function* ofContents({ spare, damageList, anchors, parityJobs }: Engine): Generator<Problem> {
  if (anchors.needsScrub && !parityJobs.waitsForDisk) {
    yield problem(
      'scrub-needed',
      [remedy.scrub],
      'A disk that was out of date or overwritten is in use; run dozefs scrub to learn what it lacks',
    );
  }
  const damaged = damageList.lists.size;
  if (damaged > 0) {
    const count = `${damaged}${damaged >= maxKnownFiles ? ' or more' : ''} ${damaged === 1 ? 'file is' : 'files are'}`;
    yield problem(
      'files-damaged',
      [remedy.scrub, remedy.restore],
      `${count} damaged; restore or delete what dozefs damaged lists, or run dozefs scrub to try again`,
    );
  }
  if (anchors.scrubNote?.damagedNodes) {
    yield problem(
      'index-damaged',
      [remedy.scrub, remedy.mount('accept_loss')],
      'Part of the index is damaged; dozefs scrub says what to do',
    );
  }
  if (spare.isWanted && spare.trouble !== undefined) {
    const what = 'The spare index could not be refreshed, as';
    yield spare.trouble === 'no room'
      ? problem(
          'spare-behind',
          [remedy.add, remedy.delete, remedy.mount('nospare')],
          `${what} there is no room for it; delete files or add a disk, or mount with -o nospare`,
        )
      : problem('spare-behind', [remedy.clean], `${what} ${spare.trouble}; dozefs clean tries again`);
  }
}

export function problemsOf(engine: Engine, idle: boolean): Problem[] {
  const { chain } = engine;
  return [
    ...chain.doubts,
    ...chain.links.flatMap((link) => link.columns.flatMap((column) => [...ofColumn(chain, link, column, idle)])),
    ...chain.links.flatMap((link) => [...ofAiling(engine, link)]),
    ...ofParity(engine, idle),
    ...ofContents(engine),
  ];
}
