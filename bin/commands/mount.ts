// `dozefs mount`: checks what it can before the daemon is started.
import { stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { identityOf } from '../../layout/system/disk-paths.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { ask } from '../control/client.js';
import { launchDaemon } from '../daemon/launch.js';
import { parseMountOptions, type MountSettings } from '../mounts/mount-options.js';
import { canonicalPath, findMount, isWithin, mountAt } from '../mounts/mount-table.js';
import { disksOfTag, tagPattern } from './scan.js';
import { clearIfDead } from './umount.js';

async function checkMountpoint(mountpoint: string): Promise<void> {
  const mount = mountAt(mountpoint);
  if (mount && !(await clearIfDead(mount))) {
    throw new DozeError('EBUSY', `a dozefs pool is already mounted at ${mountpoint}`);
  }
  const found = await stat(mountpoint).catch((error: NodeJS.ErrnoException) => {
    if (error.code === 'ENOENT')
      throw new DozeError('ENOENT', `the mountpoint ${mountpoint} does not exist; create it first`);
    throw new DozeError('EINVAL', `the mountpoint cannot be used (${messageOf(error)})`);
  });
  if (!found.isDirectory()) {
    throw new DozeError('ENOTDIR', `${mountpoint} is not a directory; the mountpoint comes last, after the disks`);
  }
}

async function checkDisks(disks: string[], mountpoint: string, { flashPath }: MountSettings): Promise<void> {
  for (const path of flashPath ? [...disks, flashPath] : disks) {
    if (isWithin(await canonicalPath(path), mountpoint)) {
      throw new DozeError(
        'EINVAL',
        `mounting at ${mountpoint} would hide the pool's own ${path}; choose another directory`,
      );
    }
  }
  if (flashPath && (await Promise.all(disks.map(identityOf))).includes(await identityOf(flashPath))) {
    throw new DozeError('EINVAL', `${flashPath} is a disk of the pool, so it cannot be its flash cache`);
  }
}

export async function startDaemon(
  sources: string[],
  target: string,
  settings: MountSettings,
  foreground: boolean,
): Promise<number> {
  const mountpoint = await canonicalPath(target);
  await checkMountpoint(mountpoint);
  const disks: string[] = [];
  for (const source of sources) {
    disks.push(...(tagPattern.test(source) ? await disksOfTag(source, settings) : [resolve(source)]));
  }
  await checkDisks(disks, mountpoint, settings);
  return launchDaemon({ disks, mountpoint, settings, foreground });
}

export async function remount(target: string, options: string[]): Promise<number> {
  await ask(await findMount(target), { command: 'remount', options: options.join() });
  return 0;
}

export function mount(
  sources: string[],
  target: string,
  { foreground = false, options = [] }: { foreground?: boolean; options?: string[] },
): Promise<number> {
  const settings = parseMountOptions(options);
  if (settings.remount) return remount(target, options);
  if (sources.length === 0)
    throw new DozeError('EINVAL', 'too few arguments; the usage is: dozefs mount DISK... MOUNTPOINT');
  return startDaemon(sources, target, settings, foreground);
}
