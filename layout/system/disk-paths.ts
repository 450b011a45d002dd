// Turns the paths that a person gave into open disks. Whatever is refused leaves every disk as it was.
import type { Stats } from 'node:fs';
import { open, realpath, rm, stat, truncate } from 'node:fs/promises';
import { setTimeout as pause } from 'node:timers/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { DozeError, messageOf, type ErrorCode } from '../base/errors.js';
import { Refusal } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { WatchedDisk } from '../disk/watched-disk.js';
import { refuseContents } from '../format/contents.js';
import type { Label } from '../format/label.js';
import { openFileDisk } from './file-disk.js';
import { systemHost } from './system-host.js';

/** Long enough for a daemon that has lost its mount to write its last checkpoint. */
const releaseWaitMs = 5000;

export interface OpenOptions {
  readOnly: boolean;
  /** If given, hears of each disk that is absent or unreadable, which is then left out. */
  onUnavailable?: (error: unknown) => void;
  /** If given, hears of each disk that cannot be opened for writing, which is then opened for reading. */
  onProtected?: (error: unknown) => void;
}

export interface PrepareOptions {
  /** The size of the image files to create where a path is missing or an empty file. */
  sizeBytes?: number;
  /** Overwrite whatever the disks hold. */
  force?: boolean;
  /** For a mounted pool: which of its labels need no `force`. */
  isExpendable?: (label: Label, disk: Disk) => boolean;
}

const codeOf = (error: unknown): ErrorCode => ((error as NodeJS.ErrnoException).code as ErrorCode | undefined) ?? 'EIO';
/** Node's "ENOENT: no such file or directory, stat 'x'", less its code and call. */
const reasonOf = (error: unknown): string => /^E[A-Z]+: ([^,]+)/.exec(messageOf(error))?.[1] ?? messageOf(error);

async function statOf(path: string): Promise<Stats | undefined> {
  try {
    return await stat(path);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw new DozeError(codeOf(error), `${path} cannot be opened: ${reasonOf(error)}`);
  }
}

/** The same string for every name of one disk, even of one that does not exist yet. */
export async function identityOf(path: string): Promise<string> {
  const found = await stat(path, { bigint: true }).catch(() => undefined);
  if (found) return found.isBlockDevice() ? `device ${found.rdev}` : `file ${found.dev} ${found.ino}`;
  return join(await realpath(dirname(path)).catch(() => resolve(dirname(path))), basename(path));
}

export async function refuseRepeats(paths: readonly string[]): Promise<void> {
  const seen = new Map<string, string>();
  for (const path of paths) {
    const identity = await identityOf(path);
    const first = seen.get(identity);
    if (first !== undefined) {
      const alias = first === path ? '' : ` (it is the same disk as ${first})`;
      throw new Refusal('disk-given-twice', [], `${path} is given twice${alias}; name each disk once`);
    }
    seen.set(identity, path);
  }
}

/** A disk that has stopped answering is not waited for. */
export async function closeDisks(disks: readonly Disk[]): Promise<void> {
  const closed = Promise.allSettled(disks.map((disk) => disk.close()));
  await Promise.race([closed, pause(releaseWaitMs, undefined, { ref: false })]);
}

export async function openDisks(
  paths: readonly string[],
  { readOnly, onUnavailable, onProtected }: OpenOptions,
): Promise<Disk[]> {
  await refuseRepeats(paths);
  const disks: Disk[] = [];
  for (const path of paths) {
    try {
      const opening = openFileDisk(path, { readOnly, waitMs: releaseWaitMs }).catch(async (error: unknown) => {
        if (!onProtected || readOnly || !['EROFS', 'EACCES', 'EPERM'].includes(codeOf(error))) throw error;
        const disk = await openFileDisk(path, { readOnly: true, waitMs: releaseWaitMs });
        onProtected(error);
        return disk;
      });
      disks.push(await opening);
    } catch (error) {
      // A disk that is in use or forbidden is there and well: leaving it out would make it stale for nothing.
      if (onUnavailable && ['ENOENT', 'ENXIO', 'ENODEV', 'EIO'].includes(codeOf(error))) {
        onUnavailable(error);
        continue;
      }
      await closeDisks(disks);
      throw error;
    }
  }
  return disks;
}

interface NewImage {
  path: string;
  /** An empty file was there. */
  existed: boolean;
}

/** One that a mounted pool has written to may have become a member, and stays. */
async function takeBack({ path, existed }: NewImage, mayBeMember: boolean): Promise<void> {
  if (mayBeMember && (await stat(path)).blocks > 0) return;
  await (existed ? truncate(path) : rm(path));
}

/** Makes `path` a sparse image that survives a power cut, and adds it to `created`. */
async function createImage(path: string, sizeBytes: number, existed: boolean, created: NewImage[]): Promise<void> {
  if (!existed && /^\/dev\/(?!shm\/)/.test(resolve(path))) throw new DozeError('ENOENT', `there is no device ${path}`);
  try {
    const image = await open(path, existed ? 'r+' : 'wx', 0o600);
    created.push({ path, existed });
    try {
      await image.truncate(sizeBytes);
      await image.sync();
    } finally {
      await image.close();
    }
    const folder = await open(dirname(path));
    await folder.sync().finally(() => folder.close());
  } catch (error) {
    throw new DozeError(codeOf(error), `the image ${path} cannot be created: ${reasonOf(error)}`);
  }
}

/**
 * Opens disks that are about to be overwritten, and hands them to `take`, which closes them from then on unless it
 * throws. If anything fails, the images that were created are removed.
 */
export async function takeDisks<T>(
  paths: readonly string[],
  { sizeBytes, force, isExpendable }: PrepareOptions,
  take: (disks: Disk[]) => Promise<T>,
): Promise<T> {
  await refuseRepeats(paths);
  const created: NewImage[] = [];
  let disks: Disk[] = [];
  try {
    for (const path of paths) {
      const found = await statOf(path);
      if (found && !(found.isFile() && found.size === 0)) continue;
      // /dev lies in RAM, so an image there would be gone at the next boot.
      if (!found && /^\/dev\/(?!shm\/)/.test(resolve(path)))
        throw new DozeError('ENOENT', `there is no device ${path}; lsblk lists the ones that there are`);
      if (sizeBytes === undefined) {
        const fault = found ? 'is empty' : 'does not exist';
        throw new DozeError('ENOENT', `${path} ${fault}; to make it an image file, give a size, such as --size 4G`);
      }
      await createImage(path, sizeBytes, found !== undefined, created);
    }
    disks = await openDisks(paths, { readOnly: false });
    const old = disks.filter((disk) => !created.some(({ path }) => path === disk.path));
    if (!force)
      for (const disk of old)
        await refuseContents(new WatchedDisk(disk, systemHost().clock), systemHost(), isExpendable);
    return await take(disks);
  } catch (error) {
    await closeDisks(disks);
    await Promise.allSettled(created.map((image) => takeBack(image, isExpendable !== undefined)));
    throw error;
  }
}

/** The same, for a `use` that only borrows the disks. */
export async function prepareDisks(
  paths: readonly string[],
  options: PrepareOptions,
  use: (disks: Disk[]) => Promise<void>,
): Promise<void> {
  await closeDisks(await takeDisks(paths, options, (disks) => use(disks).then(() => disks)));
}
