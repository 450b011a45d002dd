// The block devices that every filesystem uses in turn.
import {
  closeSync,
  mkdtempSync,
  constants,
  openSync,
  readFileSync,
  realpathSync,
  statSync,
  truncateSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { run } from './children.js';
import { defer } from './cleanup.js';

export interface Devices {
  readonly paths: readonly string[];
  readonly description: string;
  /** Leaves nothing of the last filesystem that could help or hinder the next. */
  blank(): Promise<void>;
}

export async function loopDevices(folder: string, count: number, sizeBytes: number): Promise<Devices> {
  const home = mkdtempSync(join(folder, 'images-'));
  const images = Array.from({ length: count }, (_, nth) => join(home, `${nth}.img`));
  const paths: string[] = [];
  for (const image of images) {
    closeSync(openSync(image, 'wx', 0o600));
    truncateSync(image, sizeBytes);
    // Without direct I/O, the image's page cache would serve the cold reads.
    const path = (await run(['losetup', '--find', '--show', '--direct-io=on', image], { shielded: true })).trim();
    defer(() => run(['losetup', '--detach', path], { shielded: true }));
    if (readAttribute(path, 'loop/dio') !== '1') {
      throw new Error(`${folder} does not allow direct I/O; name another directory with --dir`);
    }
    paths.push(path);
  }
  return {
    paths,
    description: `${count} × a sparse image of ${sizeBytes / 2 ** 30} GiB on a loop device with direct I/O`,
    async blank() {
      for (const image of images) await run(['fallocate', '--punch-hole', '--length', String(sizeBytes), image]);
    },
  };
}

export function namedDevices(names: readonly string[]): Devices {
  const paths = names.map((name) => realpathSync(name));
  if (new Set(paths).size < paths.length) throw new Error('a device is named twice');
  paths.forEach(refuseIfUsed);
  return {
    paths,
    description: paths.join(', '),
    async blank() {
      paths.forEach(refuseIfUsed);
      await run(['wipefs', '--all', ...paths]);
    },
  };
}

/** The kernel refuses an exclusive open if the device, or a partition of it, is mounted, swapped to or in an array. */
function refuseIfUsed(path: string): void {
  if (!statSync(path).isBlockDevice()) throw new Error(`${path} is not a block device`);
  try {
    closeSync(openSync(path, constants.O_RDONLY | constants.O_EXCL));
  } catch (error) {
    throw (error as NodeJS.ErrnoException).code === 'EBUSY' ? new Error(`${path} is in use`) : error;
  }
}

export const readAttribute = (device: string, name: string): string =>
  readFileSync(`/sys/class/block/${basename(device)}/${name}`, 'utf8').trim();
