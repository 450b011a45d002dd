// Each known fault that is outstanding, with the commands that deal with it (invariant 14).
import { lastRemedies } from '../layout/array/absences.js';
import { postsOf, type Post } from '../layout/array/posts.js';
import { capitalised } from '../layout/base/errors.js';
import { problem, remedy, unwritable, type Problem } from '../layout/base/problem.js';
import { isWornOut } from '../layout/format/flaws.js';
import { holdsFiles } from '../layout/format/label.js';
import { isHeirOf } from '../layout/format/seat.js';
import { absentText, nameplateText, sightingOf } from '../layout/format/sighting.js';
import { unfinishedIn } from '../layout/jobs/replacement.js';
import type { Vacancy } from '../layout/jobs/vacancy.js';
import type { Debt } from '../layout/members/debts.js';
import { pathOf } from '../layout/members/roster.js';
import { hasFailed, isStale, isTrusted } from '../layout/members/state.js';
import type { Chain } from '../layout/pool/chain.js';
import type { Column } from '../layout/pool/column.js';
import type { Link } from '../layout/pool/link.js';
import { maxKnownFiles } from './data/damage-list.js';
import type { Engine } from './engine.js';
import { lostNode } from './spare/spare-index.js';

const waitsForData = 'The pool can have parity again once its lost data disk is back, or has been removed';

/** `idle` if no job is running that may be dealing with it. */
function ofMember(engine: Engine, post: Post, idle: boolean): Problem | undefined {
  const { link, column, member } = post;
  const disk = pathOf(member);
  const giveBack = `dozefs disk replace MOUNTPOINT ${disk}`;
  switch (member.state) {
    case 'current':
      return member.drive.whyGone === undefined
        ? ofFlaws(engine, post)
        : problem(
            'disk-unplugged',
            [remedy.mount(), remedy.replace({ old: disk })],
            `${disk} ${member.drive.whyGone}, although it still answers. Check its cables, and mount the pool again`,
          );
    case 'silent':
      return link.isSilent
        ? problem(
            'disk-silent',
            [remedy.scrub, remedy.removeMissing],
            `${link.name} does not answer${goingOn(link, 'If it works again, run dozefs scrub')}`,
          )
        : problem(
            'disk-silent',
            [remedy.scrub, remedy.mountWithout(disk, 'degraded')],
            `${disk} fails every read. If it works again, run dozefs scrub; if it is dead, mount without it with -o degraded`,
          );
    case 'behind':
    case 'filling':
    case 'proving':
      if (column.isGone && !column.guard) return undefined;
      if (column.isGone)
        return problem(
          'disk-behind',
          [remedy.reconnect, remedy.removeMissing],
          `${disk} is only partly rebuilt, as another disk is lost${goingOn(link, `Give that one back, and run ${giveBack}`)}`,
        );
      return idle
        ? problem('disk-behind', [remedy.replace({ disk })], `${disk} is out of date; run ${giveBack}`)
        : problem('disk-behind', [remedy.wait], `${disk} is being ${column.isLost ? 'rebuilt' : 'brought up to date'}`);
    case 'readable':
    case 'failed': {
      if (member.state === 'failed' || !column.isGone || !member.seat.lastHolder || !holdsFiles(link))
        return ofVacancy(engine, post);
      const { code, message, remedies } = unwritable(disk);
      return problem(code, [...remedies, remedy.replace({ disk })], `${message}; if it works again, run ${giveBack}`);
    }
    case 'absent':
    case 'released':
      return undefined;
  }
}

/** For a disk that has failed or is absent. The advice goes by what is left in its place. */
function ofVacancy({ chain, parityJobs }: Engine, { link, column, member }: Vacancy): Problem | undefined {
  const disk = member && pathOf(member);
  const code = disk ? 'disk-failed' : 'disk-missing';
  const what = disk ? `${disk} has failed` : `${capitalised(absentText(column.absent))} is missing`;
  if (!column.isLost) {
    return disk
      ? problem(
          code,
          [remedy.replace(), remedy.replace({ disk })],
          `${what}; run dozefs disk replace with a new disk, or with this one again`,
        )
      : problem(
          code,
          [remedy.reconnect, remedy.replace()],
          `${what}; give it back, or run dozefs disk replace with a new disk`,
        );
  }
  const [last] = column.sources;
  // Its heir, or the member that was lost last, speaks for the column.
  if (last ? last !== member : column.guard && column.members.some(isStale)) return undefined;
  if (chain.predecessorOf(link)) {
    const advice = 'as it was to replace another; run dozefs disk remove MOUNTPOINT missing';
    return problem(code, [remedy.removeMissing], `${what}, which costs nothing, ${advice}`);
  }
  if (link.role === 'parity' && !parityJobs.canBuild) return problem(code, [], `${what}. ${waitsForData}`);
  const heir = link.role === 'parity' ? chain.heirOf(link) : undefined;
  if (heir?.whole) {
    const advice = `run dozefs disk replace MOUNTPOINT ${heir.name}`;
    return problem(
      code,
      [remedy.replace({ disk: heir.name })],
      `${what}, and its successor is not finished; ${advice}`,
    );
  }
  if (column.isStoodIn || link.role === 'parity') {
    const canRemove = link.role === 'parity' || chain.dataLinks.length > 1;
    const orRemove = canRemove ? ', or dozefs disk remove MOUNTPOINT missing' : '';
    const left = chain.covers(() => false) ? 'one parity disk is left' : 'the pool has no parity';
    const effect = column.isStoodIn ? 'parity stands in for it' : left;
    const remedies = [remedy.replace(), ...(canRemove ? [remedy.removeMissing] : [])];
    return problem(code, remedies, `${what}, and ${effect}; run dozefs disk replace with a new disk${orRemove}`);
  }
  // The pool has gone on from its spare index, and knows that disk no more.
  if (column.seats.length === 0) {
    const rescue = 'If it works again, dozefs rescue DISK DIRECTORY copies out what it holds';
    return problem(code, [remedy.removeMissing], `${what}${goingOn(link, rescue)}`);
  }
  const back = last ? `If it works again, run dozefs disk replace MOUNTPOINT ${disk}` : 'Mount with it again';
  return problem(
    code,
    [last ? remedy.replace({ disk }) : remedy.reconnect, remedy.removeMissing],
    `${what}${goingOn(link, back)}`,
  );
}

function goingOn({ areas }: Link, back: string): string {
  return `${areas.dataBytes > 0 ? '; dozefs damaged lists its files' : ''}. ${back}; if it is gone for good, run dozefs disk remove MOUNTPOINT missing`;
}

function ofFlaws({ protection }: Engine, { link, member }: Post): Problem | undefined {
  const [disk, { flaws }] = [pathOf(member), member.seat];
  const replace = remedy.replace({ old: disk });
  const isOverrun = protection.of(link)?.disk?.badSlots.areTooMany;
  if (isOverrun || isWornOut(flaws) || flaws.some(({ isFixed }) => isFixed)) {
    const what = `${disk} has bad sectors that can be neither mended nor avoided; run dozefs disk replace MOUNTPOINT ${disk} NEW`;
    return problem('disk-flawed', [replace], what);
  }
  if (flaws.length === 0 || link.areas.flawedInUse.length === 0) return undefined;
  const what = `${disk} has bad sectors that cannot be mended, and data lies there. dozefs scrub moves it, if it can be read and the pool has room`;
  return problem('disk-flawed', [remedy.scrub, remedy.restore, remedy.delete, replace], what);
}

/** For a parity disk or meta device that is to replace another. */
function unfinishedFor(chain: Chain, link: Link): ReturnType<typeof unfinishedIn> {
  const leaver = chain.predecessorOf(link)?.members.at(0);
  const isPossible = link.whole && (link.role !== 'parity' || !chain.lacksDataDisk);
  return leaver && isPossible ? { leaver, heir: link.members[0] } : undefined;
}

function* ofColumn(engine: Engine, link: Link, column: Column, idle: boolean): Generator<Problem | undefined> {
  const { members, copies, isLost } = column;
  const unfinished = engine.jobs.changesDisks ? undefined : (unfinishedIn(column) ?? unfinishedFor(engine.chain, link));
  if (unfinished) {
    const [old, disk] = [pathOf(unfinished.leaver), pathOf(unfinished.heir)];
    const mayAbandon = unfinished.leaver.state === 'current' && unfinished.heir.seat.replaces !== 0;
    const orNot = mayAbandon ? `, or abandon it with dozefs disk detach MOUNTPOINT ${disk}` : '';
    const what = `A replacement is unfinished; run dozefs disk replace MOUNTPOINT ${old} ${disk}${orNot}`;
    yield problem('replacement-unfinished', [remedy.replace({ old, disk })], what);
  }
  for (const member of members.filter((it) => !isTrusted(it))) yield ofMember(engine, { link, column, member }, idle);
  const seats = members.map(({ seat }) => seat);
  const places = members.length - Number(isHeirOf(seats, seats));
  if (isLost ? !members.some(hasFailed) : places < copies) yield ofVacancy(engine, { link, column });
}

function ofDebt({ chain, protection, parityJobs }: Engine, debt: Debt): Problem | undefined {
  switch (debt.kind) {
    case 'old disk':
    case 'spare':
      return problem('older-state', lastRemedies, debt.reason);
    case 'unwritable': {
      const member = chain.members.find((it) => it.seat.diskId === debt.id && it.state === 'current');
      return member && unwritable(pathOf(member));
    }
    case 'parity':
      if (!protection.disks.some(({ link }) => link.number === debt.id) || parityJobs.waitsForDisk) return undefined;
      return problem('parity-doubted', [remedy.scrub], 'Part of parity may be wrong or missing; run dozefs scrub');
    case 'scrub': {
      const what =
        'The pool may lack data, since a disk was out of date or could not be read; run dozefs scrub to learn what it lacks';
      if (!chain.writable)
        return problem(
          'scrub-needed',
          [remedy.mount(), remedy.scrub],
          `${what}. Make the pool writable first; an unmount forgets this`,
        );
      return parityJobs.waitsForDisk ? undefined : problem('scrub-needed', [remedy.scrub], what);
    }
  }
}

function ofUnbuiltParity({ parityJobs }: Engine, { name: disk }: Link, idle: boolean): Problem {
  if (!parityJobs.canBuild) return problem('parity-incomplete', [], waitsForData);
  const what = `Parity is not complete; run dozefs disk replace MOUNTPOINT ${disk}`;
  return idle
    ? problem('parity-incomplete', [remedy.replace({ disk })], what)
    : problem('parity-incomplete', [remedy.wait], 'Parity is being built');
}

function* ofDamage({ damageList, anchors, snapshots }: Engine): Generator<Problem> {
  const damaged = damageList.lists.size;
  if (damaged > 0) {
    const count = `${damaged}${damaged >= maxKnownFiles ? ' or more' : ''} ${damaged === 1 ? 'file is' : 'files are'}`;
    const ofPast = snapshots.isEmpty
      ? ''
      : '; dozefs clear --snapshots gives up the damaged data that only snapshots hold';
    yield problem(
      'files-damaged',
      [remedy.scrub, remedy.restore],
      `${count} damaged; restore or delete what dozefs damaged lists, or run dozefs scrub to try again${ofPast}`,
    );
  }
  if (anchors.scrubNote?.damagedNodes) {
    yield problem(
      'index-damaged',
      [remedy.scrub, remedy.mount('accept_loss')],
      'Part of the index is damaged; dozefs scrub says what to do',
    );
  }
}

function ofSpare({ chain, budget, spare }: Engine): Problem | undefined {
  const [stale, unmoved] = [
    'The spare index could not be refreshed, as',
    'Some data lies only on the landing device, as',
  ];
  if (spare.isWanted && spare.trouble === lostNode) {
    const what = `${stale} ${lostNode}. It keeps the names of its time; dozefs scrub says what to do`;
    return problem('spare-behind', [remedy.scrub, remedy.mount('accept_loss')], what);
  }
  if (chain.landing?.areas.dataBytes && budget.overdrawn) {
    const what = `${unmoved} the hard disks have no room for it; delete files or add a disk`;
    return problem('spare-behind', [remedy.add, remedy.delete], what);
  }
  // That disk's own problem is the cause.
  if (spare.trouble === 'no room' && chain.links.some(({ isSilent }) => isSilent)) return undefined;
  if (spare.isWanted && spare.trouble === 'no room') {
    const what = `${stale} there is no room for it; delete files or add a disk, or mount with -o nospare`;
    return problem('spare-behind', [remedy.add, remedy.delete, remedy.mount('nospare')], what);
  }
  if (spare.isWanted && spare.trouble !== undefined)
    return problem('spare-behind', [remedy.clean], `${stale} ${spare.trouble}; dozefs clean tries again`);
  if (!chain.landing || spare.landingTrouble === undefined) return undefined;
  return problem('spare-behind', [remedy.clean], `${unmoved} ${spare.landingTrouble}; dozefs clean tries again`);
}

const ofContents = (engine: Engine): (Problem | undefined)[] => [...ofDamage(engine), ofSpare(engine)];

/** For a message that begins with a disk. */
export function withNameplate<T extends { message: string }>({ members }: Chain, it: T): T {
  const disk = members
    .map(({ drive }) => drive.disk)
    .find(({ path, nameplate }) => nameplate && it.message.startsWith(`${path} `));
  return disk
    ? { ...it, message: `${disk.path} (${nameplateText(sightingOf(disk))})${it.message.slice(disk.path.length)}` }
    : it;
}

/** What to deal with first comes first. */
export function problemsOf(engine: Engine, idle: boolean): Problem[] {
  const { chain } = engine;
  const [older, others] = [true, false].map((isOlder) =>
    chain.debts.all.filter((debt) => 'reason' in debt === isOlder),
  );
  const all = [
    ...older.map((debt) => ofDebt(engine, debt)),
    // The commands that mend the others wait for the user's choice then.
    ...(engine.spare.keepsLastMove && engine.damageList.lists.size > 0 ? ofContents(engine) : []),
    ...chain.links.flatMap((link) => link.columns.flatMap((column) => [...ofColumn(engine, link, column, idle)])),
    ...postsOf(chain).map((post) => (isTrusted(post.member) ? ofMember(engine, post, idle) : undefined)),
    ...engine.parityJobs.unbuilt.map(({ link }) => ofUnbuiltParity(engine, link, idle)),
    ...others.map((debt) => ofDebt(engine, debt)),
    ...ofContents(engine),
  ];
  // The disks of a link may each tell of the same.
  return [
    ...new Map(all.filter((it) => it !== undefined).map((it) => [it.message, withNameplate(chain, it)])).values(),
  ];
}
