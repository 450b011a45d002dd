// Puts a FUSE mount in place and takes it away: by system call for root, through fusermount3 for others.
// Nothing here blocks the event loop, which the kernel may need an answer from before a call can return.
import { closeSync, constants, openSync } from 'node:fs';
import { access, readdir, readFile, stat, writeFile } from 'node:fs/promises';
import { setTimeout as pause } from 'node:timers/promises';
import { DozeError } from '../../layout/base/errors.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { addon, explain } from '../../native/addon.js';
import { mountWithFusermount, runFusermount } from './fusermount.js';
import type { MountFlags, ServeOptions } from './session.js';

export const fuseDevice = '/dev/fuse';
const subtype = 'dozefs';
const backingDevices = '/sys/class/bdi';
const fuseConfiguration = '/etc/fuse.conf';

// From <sys/mount.h>.
const mountFlags: Record<string, number> = {
  ro: 1,
  nosuid: 2,
  nodev: 4,
  noexec: 8,
  sync: 16,
  dirsync: 128,
  nosymfollow: 256,
  noatime: 1024,
  nodiratime: 2048,
  strictatime: 1 << 24,
};
const MS_REMOUNT = 32;
const MS_RELATIME = 1 << 21;
const MNT_DETACH = 2;

/** Nothing is stored on the loop device; this is room for udev to probe without running off the end. */
const loopBytes = 1 << 20;
/** Another process can take a free loop device between our finding it and attaching to it. */
const loopAttempts = 16;
const anyLoop = 0;
/** Far above those that losetup gives out, and within the limit where each may have 63 partitions. */
const ownLoops = { first: 4096, count: 8192 };
const removeEveryMs = 10;
/** Keeps the whole option string within what libfuse and the mount table take. */
const maxSourceLength = 200;

export const isRoot = (): boolean => process.geteuid!() === 0;

const failureOf = (call: Promise<unknown>): Promise<NodeJS.ErrnoException | undefined> =>
  call.then(
    () => undefined,
    (error: NodeJS.ErrnoException) => error,
  );

function cannotMount(mountpoint: string, result: number): DozeError {
  const { code, reason } = explain(result);
  const remedy = code === 'EPERM' ? '; in a container, root needs CAP_SYS_ADMIN' : '';
  return new DozeError(code, `cannot mount ${mountpoint}: ${reason}${remedy}`);
}

/** Names what would stop a mount, with its remedy. */
export async function checkMountable(mountpoint: string, options: ServeOptions): Promise<void> {
  if (options.driver === 'fuse-native' && options.allowOther) {
    throw new DozeError('EINVAL', 'driver=fuse-native cannot tell users apart, so allow_other needs driver=kernel');
  }
  const stats = await stat(mountpoint).catch((error: NodeJS.ErrnoException) => {
    throw cannotMount(mountpoint, error.errno!);
  });
  if (!stats.isDirectory()) throw new DozeError('ENOTDIR', `cannot mount ${mountpoint}: it is not a directory`);

  const denied = await failureOf(access(fuseDevice, constants.R_OK | constants.W_OK));
  if (denied?.code === 'ENOENT') {
    throw new DozeError('ENOENT', `${fuseDevice} is missing; run "modprobe fuse", or give the container that device`);
  }
  if (denied) throw new DozeError('EACCES', `this user may not open ${fuseDevice}; have root run "chmod 666" on it`);
  if (isRoot()) return;

  if (options.suid || options.dev) throw new DozeError('EPERM', 'only root may mount with suid or dev');
  if (!options.allowOther) return;
  // If it cannot be read, fusermount3 is left to judge.
  const configuration = await readFile(fuseConfiguration, 'utf8').catch((error: NodeJS.ErrnoException) =>
    error.code === 'ENOENT' ? '' : undefined,
  );
  if (configuration !== undefined && !/^\s*user_allow_other\s*(#.*)?$/m.test(configuration)) {
    throw new DozeError('EPERM', `allow_other needs root, or the line "user_allow_other" in ${fuseConfiguration}`);
  }
}

const genericOptions = (flags: MountFlags): string[] => [
  flags.readOnly ? 'ro' : 'rw',
  flags.suid ? 'suid' : 'nosuid',
  flags.dev ? 'dev' : 'nodev',
  flags.noExec ? 'noexec' : 'exec',
  ...(flags.noAtime ? ['noatime'] : flags.strictAtime ? ['strictatime'] : []),
  ...(flags.noDirAtime ? ['nodiratime'] : []),
  ...(flags.sync ? ['sync'] : []),
  ...(flags.dirSync ? ['dirsync'] : []),
  ...(flags.noSymFollow ? ['nosymfollow'] : []),
];

const bitsOf = (flags: MountFlags): number =>
  genericOptions(flags).reduce((all, name) => all | (mountFlags[name] ?? 0), 0);

/** From the words of the mount table. */
export function flagsOfWords(words: readonly string[]): Required<MountFlags> {
  const has = (word: string): boolean => words.includes(word);
  return {
    readOnly: has('ro'),
    suid: !has('nosuid'),
    dev: !has('nodev'),
    noExec: has('noexec'),
    noAtime: has('noatime'),
    strictAtime: !has('noatime') && !has('relatime'),
    noDirAtime: has('nodiratime'),
    sync: has('sync'),
    dirSync: has('dirsync'),
    noSymFollow: has('nosymfollow'),
  };
}

const accessOptions = (options: ServeOptions): string[] => [
  'default_permissions',
  ...(options.allowOther ? ['allow_other'] : []),
];

const sourceOf = (options: ServeOptions): string => options.source.slice(0, maxSourceLength) || subtype;

/** The options as libfuse and fusermount3 take them. */
export const libfuseOptions = (options: ServeOptions): string[] => [
  // Not every version knows these two, and the kernel has no use for them.
  ...genericOptions(options).filter((word) => word !== 'strictatime' && word !== 'nodiratime'),
  ...accessOptions(options),
  `fsname=${sourceOf(options).replace(/[\\,]/g, '\\$&')}`,
  `subtype=${subtype}`,
];

/** The same at each mount, and so is `st_dev`, which NFS servers put in their file handles. */
const ownLoopOf = ({ uuid }: ServeOptions): number =>
  uuid === undefined ? anyLoop : ownLoops.first + (parseInt(uuid.slice(0, 8), 16) % ownLoops.count);

function attachLoop(own: number): { fd: number; path: string } | undefined {
  for (let attempt = 0; attempt < loopAttempts; attempt++) {
    const number = attempt === 0 ? own : anyLoop;
    const loop = addon.attachLoop(subtype, loopBytes, number);
    if (typeof loop !== 'number') return { fd: loop[0], path: `/dev/loop${loop[1]}` };
    if (number !== anyLoop) addon.removeLoop(number);
    else if (explain(loop).code !== 'EBUSY') break;
  }
  return undefined;
}

/** The kernel lets go of it a moment after the mount has ended. */
export async function removeOwnLoop(options: ServeOptions): Promise<void> {
  for (let attempt = 0; isRoot() && options.uuid && attempt < loopAttempts; attempt++) {
    const result = addon.removeLoop(ownLoopOf(options));
    if (result >= 0 || explain(result).code !== 'EBUSY') return;
    await pause(removeEveryMs);
  }
}

function openFuseDevice(): number {
  try {
    return openSync(fuseDevice, 'r+');
  } catch (error) {
    const { code, reason } = explain((error as NodeJS.ErrnoException).errno!);
    throw new DozeError(code, `cannot open ${fuseDevice}: ${reason}; run "modprobe fuse", or allow the container it`);
  }
}

/** Mounts as `fuseblk` if given a block device. Returns a descriptor of /dev/fuse, or a negated errno. */
async function mountBySystemCall(mountpoint: string, options: ServeOptions, extra: string[], device?: string) {
  const fd = openFuseDevice();
  const data = [
    `fd=${fd}`,
    `rootmode=${constants.S_IFDIR.toString(8)}`,
    `user_id=${process.getuid!()}`,
    `group_id=${process.getgid!()}`,
    ...accessOptions(options),
    ...extra,
    ...(device ? [`blksize=${blockBytes}`] : []),
  ];
  const type = `${device ? 'fuseblk' : 'fuse'}.${subtype}`;
  const result = await addon.mountFilesystem(
    device ?? sourceOf(options),
    mountpoint,
    type,
    bitsOf(options),
    data.join(),
  );
  if (result < 0) closeSync(fd);
  return result < 0 ? result : fd;
}

/** Returns the descriptor on which the kernel sends the mount's requests. */
export async function mountPath(mountpoint: string, options: ServeOptions, maxReadBytes: number): Promise<number> {
  const extra = [`max_read=${maxReadBytes}`];
  if (!isRoot()) return mountWithFusermount(mountpoint, [...libfuseOptions(options), ...extra]);

  // Only a `fuseblk` mount hears of sync and umount. It claims its device, so it gets one of its own.
  const loop = attachLoop(ownLoopOf(options));
  if (loop) {
    const fd = await mountBySystemCall(mountpoint, options, extra, loop.path).finally(() => closeSync(loop.fd));
    if (fd >= 0) return fd;
  }
  const fd = await mountBySystemCall(mountpoint, options, extra);
  if (fd < 0) throw cannotMount(mountpoint, fd);
  options.warn('no loop device could be used, so sync and umount will not wait for the disks; their dozefs forms do');
  return fd;
}

/** Lets the kernel read ahead so much on this mount, in place of 128 KiB. Only root may, and it is only for speed. */
export async function widenReadAhead(mountpoint: string, bytes: number): Promise<void> {
  if (!isRoot()) return;
  try {
    const { dev } = await stat(mountpoint);
    // The kernel's `new_decode_dev`.
    const device = `${(dev >>> 8) & 0xfff}:${(dev & 0xff) | ((dev >>> 12) & 0xfff00)}`;
    const own = (await readdir(backingDevices)).filter(
      (name) => name === `${device}-fuseblk` || (name === device && dev >>> 8 === 0),
    );
    for (const name of own) await writeFile(`${backingDevices}/${name}/read_ahead_kb`, String(bytes >> 10));
  } catch {
    // /sys is read-only in a container.
  }
}

export async function remountPath(mountpoint: string, flags: MountFlags): Promise<void> {
  if (!isRoot())
    throw new DozeError('EPERM', `only root can change the flags of ${mountpoint}; unmount it and mount it again`);
  const result = await addon.mountFilesystem('', mountpoint, '', MS_REMOUNT | MS_RELATIME | bitsOf(flags), '');
  if (result < 0) throw explain(result).code === 'EBUSY' ? busy(mountpoint) : cannotMount(mountpoint, result);
}

const busy = (mountpoint: string): DozeError =>
  new DozeError('EBUSY', `${mountpoint} is busy; close the files in it and leave its directories, then try again`);

/** Works on a mount whose daemon has died, too. */
export async function unmountPath(mountpoint: string, { lazy = false }: { lazy?: boolean } = {}): Promise<void> {
  if (!isRoot()) {
    const complaint = await runFusermount([lazy ? '-uz' : '-u', '--', mountpoint]);
    if (complaint === undefined) return;
    if (complaint.endsWith('busy')) throw busy(mountpoint);
    throw new DozeError('EPERM', `cannot unmount ${mountpoint}: ${complaint}`);
  }
  const result = await addon.unmountFilesystem(mountpoint, lazy ? MNT_DETACH : 0);
  if (result === 0) return;
  const { code, reason } = explain(result);
  if (code === 'EBUSY') throw busy(mountpoint);
  throw new DozeError(code, `cannot unmount ${mountpoint}: ${code === 'EINVAL' ? 'it is not mounted' : reason}`);
}
