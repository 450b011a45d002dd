// `dozefs disk`: changes the disks of a mounted pool.
import { resolve } from 'node:path';
import { missingDisks } from '../../journal/api/pool-admin.js';
import { DozeError } from '../../layout/base/errors.js';
import { identityOf } from '../../layout/system/disk-paths.js';
import type { ReplaceResult } from '../control/messages.js';
import { canonicalPath, findMount, mountUnder } from '../mounts/mount-table.js';
import { complain, formatBytes, loneLandingText, say } from '../text/text.js';
import { workingIn } from '../control/messages.js';
import { removalOn, removeGivingUp, type Removal } from './give-up.js';
import { perform } from './progress.js';

export interface NewDiskFlags {
  size?: number;
  force?: boolean;
}

/** The daemon would wait for itself to write such a disk. */
async function outsideOfPool(mountpoint: string, path: string): Promise<string> {
  if (mountUnder(await canonicalPath(path))?.device === (await findMount(mountpoint)).device) {
    throw new DozeError('EINVAL', `${path} lies inside the pool, so it cannot be one of its disks`);
  }
  return resolve(path);
}

function requireSaved({ unsavedFiles, failure }: ReplaceResult): void {
  for (const file of unsavedFiles) say(`damaged: ${file}`);
  if (failure) throw new DozeError('EIO', failure);
}

export async function addDisks(
  mountpoint: string,
  disks: string[],
  {
    size,
    force = false,
    meta,
    parity,
    landing,
  }: NewDiskFlags & { meta?: boolean; parity?: boolean; landing?: boolean },
): Promise<void> {
  const landings = landing
    ? (await perform(mountpoint, { command: 'status' })).disks.filter(({ role }) => role === 'landing')
    : [];
  if (disks.length === 1 && landings.length === 1 && landings[0].state === 'ok')
    return attachDisk(mountpoint, landings[0].path, disks[0], { size, force });
  const paths = await Promise.all(disks.map((disk) => outsideOfPool(mountpoint, disk)));
  await perform(mountpoint, {
    command: 'add',
    paths,
    sizeBytes: size,
    force,
    role: meta ? 'meta' : parity ? 'parity' : landing ? 'landing' : undefined,
  });
  const need = meta ? '' : `; from now on the pool mounts only with ${disks.length > 1 ? 'them' : 'it'}`;
  say(`Added ${disks.join(', ')}${need}.`);
  if (landing && disks.length === 1) complain(loneLandingText(disks[0]));
}

export async function removeDisks(mountpoint: string, disks: string[], { force }: { force?: boolean }): Promise<void> {
  const before = await perform(mountpoint, { command: 'status' });
  const paths = disks.map((disk) => (disk === missingDisks ? disk : resolve(disk)));
  const remove: Removal['remove'] = (force) =>
    perform(mountpoint, { command: 'remove', paths, ...(force && { force, working: workingIn(before) }) });
  const refused = await (force ? removeGivingUp(removalOn(await findMount(mountpoint), remove)) : remove(false));
  if (refused) throw new DozeError('EIO', refused.refusal);
  const after = await perform(mountpoint, { command: 'status' });
  const removed = before.disks.filter(
    (disk) => !after.disks.some(({ path, link }) => path === disk.path && link === disk.link),
  );
  const names = removed.map(({ path, drive }) => path || (drive ? `the missing ${drive.path}` : 'a missing disk'));
  say(`Removed ${[...new Set(names)].join(', ')}.`);
  if (paths.includes(missingDisks) && removed.some(({ role }) => role === 'parity'))
    complain(
      `that included a parity disk, so the pool has ${after.parity ? 'only one' : 'none'} now; dozefs disk add --parity adds one`,
    );
}

export async function replaceDisk(
  mountpoint: string,
  disks: string[],
  { size, force = false, acceptLoss }: NewDiskFlags & { acceptLoss?: boolean },
): Promise<void> {
  const [given, replacements] = disks.length > 1 ? [disks[0], disks.slice(1)] : [missingDisks, disks];
  const old = given === missingDisks ? undefined : given;
  if (old && replacements.length > 1) {
    const usage = `dozefs disk replace MOUNTPOINT ${missingDisks} NEW...`;
    throw new DozeError('EINVAL', `${old} has one place to give; for several lost disks the usage is: ${usage}`);
  }
  const [path, ...more] = await Promise.all(replacements.map((disk) => outsideOfPool(mountpoint, disk)));
  const request = { command: 'replace', old: old && resolve(old), path, sizeBytes: size, force, acceptLoss } as const;
  const result = await perform(mountpoint, { ...request, ...(more.length > 0 && { more }) });
  requireSaved(result);
  if (!old && result.unsavedFiles.length > 0)
    say('If the old disk works again, dozefs rescue DISK DIRECTORY may get those files from it, so do not erase it.');
  const names = replacements.join(' and ');
  if (result.alreadyDone) {
    const isOther = old && (await identityOf(old)) !== (await identityOf(path));
    const where = `${more.length > 0 ? 'are' : 'is'} in the pool already${isOther ? `, and ${old} is not` : ''}`;
    return say(`${names} ${where}; there is nothing to do.`);
  }
  say(`Replaced ${old ?? result.unwritable ?? `the lost ${more.length > 0 ? 'disks' : 'disk'}`} with ${names}.`);
  await mentionUnused(mountpoint, [path, ...more]);
}

async function mentionUnused(mountpoint: string, paths: string[]): Promise<void> {
  const { disks } = await perform(mountpoint, { command: 'status' });
  const parityBytes = Math.min(...disks.flatMap(({ role, sizeBytes }) => (role === 'parity' && sizeBytes) || []));
  for (const { path, role, sizeBytes } of disks) {
    if (!paths.includes(path) || (role !== 'head' && role !== 'body') || sizeBytes <= parityBytes) continue;
    say(
      `${formatBytes(sizeBytes - parityBytes)} of ${path} stay unused until each parity disk has been replaced with one as large.`,
    );
  }
}

export async function attachDisk(
  mountpoint: string,
  member: string,
  disk: string,
  { size, force = false }: NewDiskFlags,
): Promise<void> {
  const path = await outsideOfPool(mountpoint, disk);
  requireSaved(await perform(mountpoint, { command: 'attach', member: resolve(member), path, sizeBytes: size, force }));
  say(`${disk} mirrors ${member}; from now on the pool mounts only with it.`);
}

export async function detachDisk(
  mountpoint: string,
  disk: string,
  { acceptLoss }: { acceptLoss?: boolean },
): Promise<void> {
  requireSaved(await perform(mountpoint, { command: 'detach', path: resolve(disk), acceptLoss }));
  say(`Detached ${disk}.`);
}

export async function growDisk(mountpoint: string, disk: string): Promise<void> {
  const bytes = await perform(mountpoint, { command: 'grow', path: resolve(disk) });
  if (bytes > 0) say(`The pool has gained ${formatBytes(bytes)}.`);
  else
    say(
      `The pool has all it can use of ${disk}; a link uses as much of each disk as its smallest has, and as the parity disk, if any, can protect.`,
    );
}
