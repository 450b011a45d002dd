// How block devices are stacked on drives, and who uses them. It reads sysfs, which wakes nothing.
import { closeSync, constants, existsSync, openSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { DozeError } from '../base/errors.js';
import type { Nameplate } from '../disk/disk.js';

/** The fields of a `stat` file that count the sectors read and written. */
const ioFields = [2, 6];
/** Of a SCSI device or an NVMe controller. */
const deadStates = /^(offline|transport-offline|deleted|deleting|dead)/;
const vitalPageHeaderBytes = 4;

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

  /** Of the drive under a device, if that is just one. Linux has read these when it found the drive. */
  nameplateOf(path: string): Nameplate | undefined {
    const [drive, ...more] = orElse(() => this.drivesUnder(this.nameOf(path)), []);
    if (!drive || more.length > 0) return undefined;
    const read = (file: string, skip = 0): string =>
      this.attributeOf(drive, file)
        .slice(skip)
        .replace(/[^ -~]/g, '')
        .trim();
    const model = [read('device/vendor').replace(/^(ATA|0x.*)$/, ''), read('device/model')].filter(Boolean).join(' ');
    const serial =
      read('device/vpd_pg80', vitalPageHeaderBytes) || read('device/serial') || read('serial') || read('device/wwid');
    return model || serial ? { model, serial } : undefined;
  }

  /** Returns what tells whether a drive under the device has since left, gone offline, or lost its medium. */
  watch(path: string): () => boolean {
    const drives = orElse(() => this.drivesUnder(this.nameOf(path)), []);
    // A new drive may get the same name, but not the same sequence number.
    const signOf = (drive: string): string =>
      [
        this.attributeOf(drive, 'diskseq'),
        Number(this.attributeOf(drive, 'size')) > 0,
        deadStates.test(this.attributeOf(drive, 'device/state')),
      ].join();
    const signs = drives.map(signOf);
    return () => drives.some((drive, nth) => signOf(drive) !== signs[nth]);
  }

  /** In sectors, since Linux 5.5 to 5.17 count each command of hdparm or smartd as a read. */
  ioCountOf(drive: string): number {
    const fields = this.attributeOf(drive, 'stat').trim().split(/\s+/);
    return ioFields.reduce((sum, nth) => sum + (Number(fields[nth]) || 0), 0);
  }

  /** The kernel starts this SCSI drive again when it finds it stopped. */
  restartsWhenStopped(drive: string): boolean {
    const folder = join(this.folderOf(drive), 'device/scsi_disk');
    const allows = (unit: string): boolean =>
      readFileSync(join(folder, unit, 'allow_restart'), 'latin1').trim() === '1';
    return orElse(() => readdirSync(folder).some(allows), false);
  }

  private attributeOf(drive: string, file: string): string {
    return orElse(() => readFileSync(join(this.folderOf(drive), file), 'latin1'), '');
  }

  private folderOf(name: string): string {
    const folder = orElse(() => realpathSync(join(this.sysfsRoot, 'class/block', name)), undefined);
    if (!folder) throw new DozeError('ENODEV', `sysfs knows no block device ${name}, so its drive cannot be found`);
    return folder;
  }
}
