// The commands that ask the daemon to work on the pool: sync, clean, scrub and disk.
import { resolve } from 'node:path';
import { DozeError } from '../../layout/base/errors.js';
import { runProgram } from '../../layout/system/system-program.js';
import { ask } from '../control/client.js';
import type { Request, Results } from '../control/messages.js';
import { canonicalPath, findMount, mountUnder } from '../mounts/mount-table.js';
import { withProgress } from './progress.js';
import { counted, formatBytes, say } from '../text/text.js';

export interface NewDiskFlags {
  size?: number;
  force?: boolean;
}

const syncfsLimitMs = 3_600_000;

async function perform<R extends Request>(mountpoint: string, request: R): Promise<Results[R['command']]> {
  const mount = await findMount(mountpoint);
  return withProgress((progress) => ask(mount, request, { progress }));
}

export async function sync(mountpoint: string): Promise<void> {
  const mount = await findMount(mountpoint);
  // Stores into mappings lie in the kernel until syncfs, which Node lacks. The daemon's answer tells of any failure.
  await runProgram('sync', ['-f', mount.mountpoint], syncfsLimitMs);
  await ask(mount, { command: 'sync' });
}

export async function clean(mountpoint: string, { sort = false }: { sort?: boolean }): Promise<void> {
  await perform(mountpoint, { command: 'clean', sort });
  say(sort ? 'Drained, cleaned and sorted.' : 'Drained and cleaned.');
}

export async function scrub(mountpoint: string): Promise<number> {
  const { checkedBytes, repaired, damagedFiles, damagedNodes, nodeProblems } = await perform(mountpoint, {
    command: 'scrub',
  });
  for (const path of damagedFiles) say(`damaged: ${path}`);
  const lost = [
    damagedFiles.length > 0 && counted(damagedFiles.length, 'file'),
    damagedNodes > 0 && counted(damagedNodes, 'index node'),
  ].filter(Boolean);
  const verdict = lost.length > 0 ? `${lost.join(' and ')} beyond repair` : 'nothing lost';
  say(`Checked ${formatBytes(checkedBytes)}: ${counted(repaired, 'repair')}, ${verdict}.`);
  for (const problem of nodeProblems ?? []) say(`${problem}.`);
  return lost.length > 0 ? 1 : 0;
}

/** The daemon would wait for itself to write such a disk. */
async function outsideOfPool(mountpoint: string, path: string): Promise<string> {
  if (mountUnder(await canonicalPath(path))?.device === (await findMount(mountpoint)).device) {
    throw new DozeError('EINVAL', `${path} lies inside the pool, so it cannot be one of its disks`);
  }
  return resolve(path);
}

export async function addDisks(
  mountpoint: string,
  disks: string[],
  { size, force = false }: NewDiskFlags,
): Promise<void> {
  const paths = await Promise.all(disks.map((disk) => outsideOfPool(mountpoint, disk)));
  await perform(mountpoint, { command: 'add', paths, sizeBytes: size, force });
  say(`Added ${disks.join(', ')}; from now on the pool mounts only with ${disks.length > 1 ? 'them' : 'it'}.`);
}

export async function removeDisks(mountpoint: string, disks: string[]): Promise<void> {
  const before = await perform(mountpoint, { command: 'status' });
  await perform(mountpoint, { command: 'remove', paths: disks.map((disk) => resolve(disk)) });
  const kept = (await perform(mountpoint, { command: 'status' })).disks.map((disk) => disk.path);
  const removed = before.disks.map((disk) => disk.path).filter((path) => path && !kept.includes(path));
  say(`Removed ${removed.join(', ')}.`);
}

export async function replaceDisk(
  mountpoint: string,
  disks: string[],
  { size, force = false, acceptLoss }: NewDiskFlags & { acceptLoss?: boolean },
): Promise<void> {
  const [replacement, old] = disks.toReversed() as [string, string?];
  const path = await outsideOfPool(mountpoint, replacement);
  const request = { command: 'replace', old: old && resolve(old), path, sizeBytes: size, force, acceptLoss } as const;
  const { unsavedFiles, failure, alreadyDone } = await perform(mountpoint, request);
  for (const file of unsavedFiles) say(`damaged: ${file}`);
  if (failure) throw new DozeError('EIO', failure);
  if (alreadyDone)
    say(`${replacement} is in the pool already${old ? `, and ${old} is not` : ''}; there is nothing to do.`);
  else say(`Replaced ${old ?? 'the lost disk'} with ${replacement}.`);
}
