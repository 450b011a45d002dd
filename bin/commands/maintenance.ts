// The commands that ask the daemon to work on the pool: sync, clean, scrub, clear and cancel.
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { ask } from '../control/client.js';
import type { MountStatus } from '../control/messages.js';
import { ownUid } from '../control/folder.js';
import { findMount, mountedPools } from '../mounts/mount-table.js';
import { complain, counted, formatBytes, say } from '../text/text.js';
import { perform } from './progress.js';
import { syncMappings } from './sync-mappings.js';

export async function sync(mountpoint: string): Promise<void> {
  const mount = await findMount(mountpoint);
  await syncMappings(mount.mountpoint);
  await ask(mount, { command: 'sync' });
}

export async function clean(mountpoint: string, { sort = false }: { sort?: boolean }): Promise<void> {
  await perform(mountpoint, { command: 'clean', sort });
  const { landing, problemDetails } = await perform(mountpoint, { command: 'status' });
  const stuck = landing?.onlyBytes ? problemDetails.find(({ code }) => code === 'spare-behind') : undefined;
  if (stuck) throw new DozeError('EIO', stuck.message);
  say(sort ? 'Drained, cleaned and sorted.' : 'Drained and cleaned.');
}

interface ScrubFlags {
  all?: boolean;
  for?: number;
  ifDue?: boolean;
  restart?: boolean;
}

export async function scrub(mountpoint: string | undefined, { all, ...flags }: ScrubFlags): Promise<number> {
  if ((mountpoint === undefined) !== Boolean(all)) throw new DozeError('EINVAL', 'give either a MOUNTPOINT or --all');
  if (mountpoint !== undefined) return scrubOne(mountpoint, flags);
  let exitCode = 0;
  for (const mount of mountedPools().filter(({ ownerUid }) => ownerUid === ownUid())) {
    say(`${mount.mountpoint}:`);
    exitCode |= await scrubOne(mount.mountpoint, flags).catch((error: unknown) => (complain(messageOf(error)), 1));
  }
  return exitCode;
}

/** A daemon that has run since before an upgrade does not say, and would ignore --for too. */
async function isScrubDue(mountpoint: string): Promise<boolean> {
  const { scrub }: Partial<MountStatus> = await ask(await findMount(mountpoint), { command: 'status' });
  if (!scrub)
    throw new DozeError('ENOTSUP', `${mountpoint} is served by an older dozefs; unmount it and mount it again`);
  return scrub.due;
}

async function scrubOne(mountpoint: string, { for: seconds, ifDue, restart }: ScrubFlags): Promise<number> {
  if (ifDue && !(await isScrubDue(mountpoint))) {
    say('No scrub is due.');
    return 0;
  }
  const before = await perform(mountpoint, { command: 'status' });
  const result = await perform(mountpoint, { command: 'scrub', forSeconds: seconds && Math.ceil(seconds), restart });
  const { checkedBytes, leftBytes, repaired, damagedFiles, damagedNodes, nodeProblems, repairedOn } = result;
  for (const path of damagedFiles) say(`damaged: ${path}`);
  for (const { path, count } of repairedOn ?? []) say(`${counted(count, 'repair')} on ${path}; check that disk`);
  const lost = [
    damagedFiles.length > 0 && counted(damagedFiles.length, 'file'),
    damagedNodes > 0 && counted(damagedNodes, 'index node'),
  ].filter(Boolean);
  const verdict = lost.length > 0 ? `${lost.join(' and ')} beyond repair` : 'nothing lost';
  say(`Checked ${formatBytes(checkedBytes)}: ${counted(repaired, 'repair')}, ${verdict}.`);
  if (typeof leftBytes === 'number')
    say(`Time is up, with ${formatBytes(leftBytes)} left; the next scrub goes on from here.`);
  for (const problem of nodeProblems ?? []) say(`${problem}.`);
  const after = await perform(mountpoint, { command: 'status' });
  if (after.readOnly)
    say(`The pool is read-only, so nothing was repaired${after.parity ? ', and parity was not checked' : ''}.`);
  const faults = faultsBetween(before, after);
  faults.forEach((it) => complain(it));
  return lost.length + faults.length > 0 ? 1 : 0;
}

/** Those of the disks that a scrub has met, and left. */
export function faultsBetween(before: MountStatus, { disks, readOnly }: MountStatus): string[] {
  const errorsOf = (it?: MountStatus['disks'][number]): number => (it ? it.readErrors + it.checksumErrors : 0);
  return disks.flatMap((disk) => {
    const { path, state } = disk;
    const earlier = before.disks.find((it) => it.path === path);
    if (state === 'failed' && earlier?.state !== 'failed')
      return `${path} has failed during the scrub; see dozefs status`;
    if (disk.silent) return `${path} fails every read, so it was not checked; see dozefs status`;
    return readOnly && errorsOf(disk) > errorsOf(earlier)
      ? `${path} has had errors; scrub again once the pool is writable`
      : [];
  });
}

export async function clear(mountpoint: string, { snapshots }: { snapshots?: boolean }): Promise<void> {
  await perform(mountpoint, { command: 'clear', snapshots });
  say(snapshots ? 'Gave up the damaged data that only snapshots held.' : 'Cleared the error counts.');
}

export async function cancel(mountpoint: string): Promise<void> {
  const activity = await ask(await findMount(mountpoint), { command: 'cancel' });
  say(activity === null ? 'No job is running.' : `Stopped ${activity}; dozefs status says if anything is left to do.`);
}
