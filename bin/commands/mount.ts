// `dozefs mount`: checks what it can before the daemon is started.
import { opendir, stat } from 'node:fs/promises';
import { totalmem } from 'node:os';
import { resolve } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { identityOf } from '../../layout/system/disk-paths.js';
import { ask } from '../control/client.js';
import { alert, checkAlertProgram } from '../daemon/alerts.js';
import { launchDaemon, type Ending } from '../daemon/launch.js';
import { parseMountOptions, type MountSettings } from '../mounts/mount-options.js';
import { canonicalPath, findMount, isWithin, mountAt } from '../mounts/mount-table.js';
import { complain, formatBytes, printable } from '../text/text.js';
import { disksOfTag, encryptedAmong, isTag, sightingOf } from './scan.js';
import { clearIfDead } from './umount.js';

const lookEveryMs = 1000;
const minSensibleCacheBytes = 1 << 20;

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

async function warnOfOddities(mountpoint: string, { cacheBytes }: MountSettings): Promise<void> {
  const folder = await opendir(mountpoint).catch(() => undefined);
  if (await folder?.read().finally(() => folder.close()))
    complain(`${mountpoint} is not empty; what it holds is hidden while the pool is mounted`);
  if (cacheBytes === undefined) return;
  const size = formatBytes(cacheBytes);
  if (cacheBytes < minSensibleCacheBytes)
    complain(`a cache of ${size} is very slow; give cache= a unit, as in cache=64M`);
  if (cacheBytes > totalmem())
    complain(
      `a cache of ${size} is more than this machine's ${formatBytes(totalmem())} of RAM, and may run it out of memory`,
    );
}

export async function startDaemon(
  sources: string[],
  target: string,
  settings: MountSettings,
  foreground: boolean,
): Promise<number> {
  const mountpoint = await canonicalPath(target);
  await checkMountpoint(mountpoint);
  await checkDisks(
    sources.filter((source) => !isTag(source)).map((path) => resolve(path)),
    mountpoint,
    settings,
  );
  await warnOfOddities(mountpoint, settings);
  const { onHealth, waitSeconds = 0 } = settings;
  if (onHealth) await checkAlertProgram(onHealth);

  const tags = sources.filter(isTag);
  const deadlineMs = performance.now() + (tags.length > 0 ? 1000 * waitSeconds : 0);
  const look = async (): Promise<string | undefined> =>
    performance.now() < deadlineMs ? sightingOf(tags, settings) : undefined;
  const typed = {};
  for (let seen = await look(); ;) {
    const ending = await findAndLaunch(sources, mountpoint, settings, foreground, typed).catch(
      (error: unknown): Ending => (complain(messageOf(error)), { exitCode: 1, refusal: messageOf(error) }),
    );
    if (ending.refusal === undefined) return ending.exitCode;
    const tried = seen;
    if (tried !== undefined) complain(`trying again if another disk appears within wait=${waitSeconds}`);
    while (seen !== undefined && seen === tried) seen = await pause(lookEveryMs).then(look);
    if (seen !== undefined) continue;
    // With nofail, nothing else would tell of it.
    if (onHealth) await alert(onHealth, { health: 'failed', mountpoint, problems: [ending.refusal] }, complain);
    return ending.exitCode;
  }
}

async function findAndLaunch(
  sources: string[],
  mountpoint: string,
  settings: MountSettings,
  foreground: boolean,
  typed: { secret?: Buffer },
): Promise<Ending> {
  const disks: string[] = [];
  for (const source of sources) {
    disks.push(...(isTag(source) ? await disksOfTag(source, settings) : [resolve(source)]));
  }
  await checkDisks(disks, mountpoint, settings);
  const launch = (secret?: Buffer): Promise<Ending> =>
    launchDaemon({ disks, mountpoint, settings, foreground, secret: secret?.toString('latin1') });
  const sealed = settings.keyFile === undefined ? await encryptedAmong(disks) : undefined;
  if (!sealed && settings.keyFile === undefined) {
    if (settings.encrypted)
      throw new DozeError('EACCES', 'the mount has the option encrypted, and these disks hold no encrypted pool');
    return launch();
  }
  const { askPassphrase, isAsked, readKeyFile, typedTries } = await import('./secrets.js');
  if (!sealed) return launch(await readKeyFile(settings.keyFile!));
  for (let tries = 1; ; tries++) {
    const ending = await launch(
      (typed.secret ??= await askPassphrase(`Passphrase of the dozefs pool ${printable(sealed)}`)),
    );
    if (ending.code === 'key-wrong') typed.secret = undefined;
    if (typed.secret || tries === typedTries || !isAsked()) return ending;
  }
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
