// Stops the drives under a block device with `hdparm -y`.
// Only sysfs is read to find them, which wakes nothing. `-C` wakes some drives and `-Y` needs a reset, so neither is used.
import { access, readdir, realpath, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import type { Disk } from './disk.js';
import { DozeError } from './errors.js';
import { runProgram } from './system-program.js';

export interface HdparmSettings {
  sysfsRoot?: string;
  limitMs?: number;
}

/** A drive empties its cache and parks before it answers. */
const defaultLimitMs = 30_000;

const exists = (path: string): Promise<boolean> =>
  access(path).then(
    () => true,
    () => false,
  );

/** The kernel's names of the whole disks that hold the block device `name`. */
async function wholeDisksOf(name: string, sysfsRoot: string): Promise<string[]> {
  const folder = await realpath(join(sysfsRoot, 'class/block', name)).catch(() => {
    throw new DozeError('ENODEV', `sysfs knows no block device ${name}, so its drive cannot be found`);
  });
  if (await exists(join(folder, 'partition'))) return wholeDisksOf(basename(dirname(folder)), sysfsRoot);
  const members = await readdir(join(folder, 'slaves')).catch(() => []);
  if (members.length === 0) return [name];
  return (await Promise.all(members.map((member) => wholeDisksOf(member, sysfsRoot)))).flat();
}

/** The node in /dev/mapper is sometimes a device of its own, not a link to dm-N; its number still finds it. */
async function kernelNameOf(path: string, sysfsRoot: string): Promise<string> {
  const node = await stat(path, { bigint: true }).catch(() => {
    throw new DozeError('ENOENT', `${path} is gone, so its drive cannot be found`);
  });
  if (!node.isBlockDevice()) return basename(await realpath(path));
  const major = (node.rdev >> 8n) & 0xfffn;
  const minor = (node.rdev & 0xffn) | ((node.rdev >> 12n) & 0xfff00n);
  return basename(await realpath(join(sysfsRoot, 'dev/block', `${major}:${minor}`)).catch(() => realpath(path)));
}

async function drivesOf(disk: Disk, sysfsRoot: string): Promise<string[]> {
  const names = await wholeDisksOf(await kernelNameOf(disk.path, sysfsRoot), sysfsRoot);
  // sysfs writes a slash in a device's name as "!".
  return [...new Set(names)].map((name) => `/dev/${name.replaceAll('!', '/')}`);
}

async function stopDrive(program: string, drive: string, limitMs: number): Promise<void> {
  const outcome = await runProgram(program, ['-y', drive], limitMs);
  if (outcome.ended === 'timeout') {
    throw new DozeError('ETIMEDOUT', `${program} -y ${drive} gave no answer within ${limitMs / 1000} s`);
  }
  if (outcome.ended === 'unstarted') {
    if (outcome.code !== 'ENOENT') throw new DozeError('EACCES', `${program} cannot be run (${outcome.code})`);
    throw new DozeError('ENOENT', `${program} was not found; install hdparm, or name it with -o hdparm=PATH`);
  }
  // The exit status alone tells: USB bridges make hdparm complain of sense data even when the drive has stopped.
  if (outcome.status === 0) return;
  const complaints = outcome.stderr.split('\n').filter((line) => line.trim() !== '' && !line.startsWith('SG_IO:'));
  const cause = complaints.at(-1)?.trim() ?? `exit status ${outcome.status ?? 'unknown'}`;
  if (/Permission denied|Operation not permitted/.test(cause)) {
    throw new DozeError('EACCES', `${program} is not allowed to stop ${drive}; mount as root, or use -o idle=0`);
  }
  throw new DozeError('EIO', `${program} -y ${drive} failed: ${cause}`);
}

export function hdparmStandby(
  program: string,
  { sysfsRoot = '/sys', limitMs = defaultLimitMs }: HdparmSettings = {},
): (disk: Disk, awake: readonly Disk[]) => Promise<void> {
  return async (disk, awake) => {
    const drives = await drivesOf(disk, sysfsRoot);
    for (const other of awake) {
      if (other === disk || other.kind !== 'device') continue;
      // A device that has vanished shares nothing.
      const theirs = await drivesOf(other, sysfsRoot).catch((): string[] => []);
      const shared = drives.find((drive) => theirs.includes(drive));
      if (shared) throw new DozeError('EBUSY', `${disk.path} shares ${shared} with ${other.path}, which is awake`);
    }
    for (const drive of drives) await stopDrive(program, drive, limitMs);
  };
}
