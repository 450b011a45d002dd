// One sentence for each known fault that is outstanding, with the command that deals with it (invariant 14).
import type { Chain } from '../layout/pool/chain.js';
import type { Column, Member } from '../layout/pool/column.js';
import type { Link } from '../layout/pool/link.js';
import { unfinishedIn } from './admin/replace.js';
import { maxKnownFiles } from './data/damage-list.js';
import type { Engine } from './engine.js';

const waitsForData = 'The pool can have parity again once its lost data disk is back, or has been removed';

const pathOf = ({ drive }: Member): string => drive.disk.path;

/** `idle` if no job is running that may be dealing with it. */
function ofColumn(chain: Chain, link: Link, column: Column, idle: boolean): string[] {
  const { members, trusted, copies } = column;
  const failed = members.filter(({ state }) => state === 'failed');
  if (trusted.length === 0) {
    const what =
      failed.length > 0 ? `${failed.map(pathOf).join(' and ')} has failed` : `A disk of link ${link.number} is missing`;
    const stale = members.find(({ state }) => state === 'stale');
    if (column.isStoodIn && stale) {
      return [
        `${pathOf(stale)} is ${idle ? `out of date; run dozefs disk replace MOUNTPOINT ${pathOf(stale)}` : 'being rebuilt'}`,
      ];
    }
    if (link.role === 'parity' && chain.lacksDataDisk) return [`${what}. ${waitsForData}`];
    if (column.isStoodIn || link.role === 'parity') {
      const orRemove =
        link.role === 'parity' || chain.dataLinks.length > 1 ? ', or dozefs disk remove MOUNTPOINT missing' : '';
      const effect = column.isStoodIn ? 'parity stands in for it' : 'the pool has no parity';
      return [`${what}, and ${effect}; run dozefs disk replace with a new disk${orRemove}`];
    }
    const last = column.sources.at(0);
    if (stale && !last && column.guard) {
      const back = `Give that one back, and run dozefs disk replace MOUNTPOINT ${pathOf(stale)}`;
      return [`${pathOf(stale)} is only partly rebuilt, as another disk is lost${goingOn(link, back)}`];
    }
    const back = last ? `If it works again, run dozefs disk replace MOUNTPOINT ${pathOf(last)}` : 'Mount with it again';
    return [`${what}${goingOn(link, back)}`];
  }
  const unfinished = idle ? unfinishedIn(column) : undefined;
  return [
    ...(unfinished
      ? [
          `A replacement is unfinished; run dozefs disk replace MOUNTPOINT ${pathOf(unfinished.leaver)} ${pathOf(unfinished.heir)}`,
        ]
      : []),
    ...members
      .filter(({ state }) => state === 'stale')
      .map(pathOf)
      .map(
        (path) =>
          `${path} is ${idle ? `out of date; run dozefs disk replace MOUNTPOINT ${path}` : 'being brought up to date'}`,
      ),
    ...failed.map(
      (member) => `${pathOf(member)} has failed; run dozefs disk replace with a new disk, or with this one again`,
    ),
    ...(members.length < copies ? [`A disk of link ${link.number} is missing`] : []),
  ];
}

function goingOn({ areas }: Link, back: string): string {
  const hasData = areas.liveBytes > areas.indexBytes + areas.spareBytes;
  return `${hasData ? '; dozefs damaged lists its files' : ''}. ${back}; if it is gone for good, run dozefs disk remove MOUNTPOINT missing`;
}

export function problemsOf({ chain, spare, damageList, anchors, parityJobs }: Engine, idle: boolean): string[] {
  const damaged = damageList.lists.size;
  const count = `${damaged}${damaged >= maxKnownFiles ? ' or more' : ''} ${damaged === 1 ? 'file is' : 'files are'}`;
  const why =
    spare.trouble === 'no room'
      ? 'there is no room for it; delete files or add a disk, or mount with -o nospare'
      : `${spare.trouble}; dozefs clean tries again`;
  return [
    ...chain.doubts,
    ...chain.links.flatMap((link) => link.columns.flatMap((column) => ofColumn(chain, link, column, idle))),
    ...chain.links
      .filter((link) => link.whole && link.areas.silent)
      .map((link) => `${link.name} does not answer${goingOn(link, 'If it works again, run dozefs scrub')}`),
    ...chain.links
      .flatMap((link) => (link.areas.silent ? [] : link.members))
      .filter(({ state, drive }) => state === 'ok' && drive.failsEveryRead)
      .map(
        (member) =>
          `${pathOf(member)} fails every read. If it works again, run dozefs scrub; if it is dead, mount without it with -o degraded`,
      ),
    ...(parityJobs.isUnbuilt
      ? [
          chain.lacksDataDisk
            ? waitsForData
            : idle
              ? `Parity is not complete; run dozefs disk replace MOUNTPOINT ${chain.parityLink?.name}`
              : 'Parity is being built',
        ]
      : []),
    ...(parityJobs.protection.disk?.isDoubted && !parityJobs.waitsForDisk
      ? ['Part of parity may be wrong or missing; run dozefs scrub']
      : []),
    ...(anchors.needsScrub && !parityJobs.waitsForDisk
      ? ['A disk that was out of date or overwritten is in use; run dozefs scrub to learn what it lacks']
      : []),
    ...(damaged > 0
      ? [`${count} damaged; restore or delete what dozefs damaged lists, or run dozefs scrub to try again`]
      : []),
    ...(anchors.scrubNote?.damagedNodes ? ['Part of the index is damaged; dozefs scrub says what to do'] : []),
    ...(spare.isWanted && spare.trouble !== undefined ? [`The spare index could not be refreshed, as ${why}`] : []),
  ];
}
