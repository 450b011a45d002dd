// How block devices are stacked on drives, and who uses them. It reads sysfs, which wakes nothing.
import { closeSync, constants, existsSync, openSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { DozeError } from '../base/errors.js';

/** The fields of a `stat` file that count finished reads and writes. */
const ioFields = [0, 4];

function orElse<T>(read: () => T, fallback: T): T {
  try {
    return read();
  } catch {
    return fallback;
  }
}

/** sysfs writes a slash in a device's name as "!". */
export const nodeOf = (name: string): string => `/dev/${name.replaceAll('!', '/')}`;

/** Mounts, swap, md and the device mapper all claim a device. Opening it does no I/O. */
function isClaimed(name: string): boolean {
  try {
    closeSync(openSync(nodeOf(name), constants.O_RDONLY | constants.O_EXCL | constants.O_NONBLOCK));
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EBUSY';
  }
}

/** Devices go by the kernel's names, such as sda1 and dm-0. */
export class BlockDevices {
  constructor(
    private readonly sysfsRoot = '/sys',
    private readonly isInUse = isClaimed,
  ) {}

  /** The node in /dev/mapper is sometimes a device of its own, not a link to dm-N; its number still finds it. */
  nameOf(path: string): string {
    const node = statSync(path, { bigint: true, throwIfNoEntry: false });
    if (!node) throw new DozeError('ENOENT', `${path} is gone, so its drive cannot be found`);
    const major = (node.rdev >> 8n) & 0xfffn;
    const minor = (node.rdev & 0xffn) | ((node.rdev >> 12n) & 0xfff00n);
    const numbered = join(this.sysfsRoot, 'dev/block', `${major}:${minor}`);
    return basename(realpathSync(node.isBlockDevice() && existsSync(numbered) ? numbered : path));
  }

  /** The whole disks that hold a device. */
  drivesUnder(name: string): string[] {
    const folder = this.folderOf(name);
    if (existsSync(join(folder, 'partition'))) return this.drivesUnder(basename(dirname(folder)));
    const members = orElse(() => readdirSync(join(folder, 'slaves')), []);
    return members.length === 0 ? [name] : [...new Set(members.flatMap((member) => this.drivesUnder(member)))];
  }

  /** A device stacked on this one that is in use, and is not among `ours`. */
  otherUserOf(name: string, ours: readonly string[]): string | undefined {
    if (ours.includes(name)) return undefined;
    const folder = this.folderOf(name);
    const partitions = readdirSync(folder).filter((entry) => existsSync(join(folder, entry, 'partition')));
    const holders = orElse(() => readdirSync(join(folder, 'holders')), []);
    const above = holders.length > 0 ? holders : partitions;
    if (above.length === 0) return this.isInUse(name) ? name : undefined;
    return above.map((it) => this.otherUserOf(it, ours)).find(Boolean);
  }

  /** The file under a loop device, or under a partition of one. */
  backingFileOf(path: string): { path: string; isWhole: boolean } | undefined {
    return orElse(() => {
      const name = this.nameOf(path);
      const folder = this.folderOf(name);
      const isPartition = existsSync(join(folder, 'partition'));
      const read = (file: string): string =>
        readFileSync(join(folder, isPartition ? '..' : '.', 'loop', file), 'utf8').slice(0, -1);
      return {
        path: read('backing_file'),
        isWhole: !isPartition && read('offset') === '0' && read('sizelimit') === '0',
      };
    }, undefined);
  }

  /** Commands that are passed through, as hdparm's and smartd's are, do not count. */
  ioCountOf(drive: string): number {
    const fields = orElse(() => readFileSync(join(this.folderOf(drive), 'stat'), 'latin1'), '')
      .trim()
      .split(/\s+/);
    return ioFields.reduce((sum, nth) => sum + (Number(fields[nth]) || 0), 0);
  }

  /** The kernel starts this SCSI drive again when it finds it stopped. */
  restartsWhenStopped(drive: string): boolean {
    const folder = join(this.folderOf(drive), 'device/scsi_disk');
    const allows = (unit: string): boolean =>
      readFileSync(join(folder, unit, 'allow_restart'), 'latin1').trim() === '1';
    return orElse(() => readdirSync(folder).some(allows), false);
  }

  private folderOf(name: string): string {
    const folder = orElse(() => realpathSync(join(this.sysfsRoot, 'class/block', name)), undefined);
    if (!folder) throw new DozeError('ENODEV', `sysfs knows no block device ${name}, so its drive cannot be found`);
    return folder;
  }
}
