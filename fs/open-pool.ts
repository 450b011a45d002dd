// Opens the pool on some paths, for a mount and for the library alike. Whatever fails leaves every disk closed.
import type { JournalOptions } from '../journal/api/options.js';
import type { Journal } from '../journal/journal.js';
import { openJournal } from '../journal/open.js';
import { DozeError, messageOf } from '../layout/base/errors.js';
import type { Host } from '../layout/base/host.js';
import type { Disk } from '../layout/disk/disk.js';
import { closeDisks, openDisks } from '../layout/system/disk-paths.js';
import type { Manners } from './base/types.js';
import { FileSystem } from './filesystem.js';

export interface PoolPlan {
  readonly paths: readonly string[];
  readonly settings: Partial<JournalOptions>;
  readonly manners: Manners;
  /** Mount read-only if a disk is write-protected, rather than fail. */
  readonly fallsBack?: boolean;
  /** Runs `open` with a flash cache, if there is to be one. */
  readonly withFlash?: (open: (flash?: Disk) => Promise<Journal>) => Promise<Journal>;
}

export interface OpenedPool {
  readonly journal: Journal;
  readonly files: FileSystem;
  /** Makes all durable and releases the disks. It may be called again. */
  close(): Promise<void>;
}

export async function openPool(
  { paths, settings, manners, fallsBack, withFlash = (open) => open() }: PoolPlan,
  host: Host,
): Promise<OpenedPool> {
  const { readOnly = false, degraded } = settings;
  const protections: string[] = [];
  const disks = await openDisks(paths, {
    readOnly,
    onUnavailable: degraded ? (error) => host.warn(`${messageOf(error)}; going on without it`) : undefined,
    onProtected: fallsBack ? (error) => void protections.push(messageOf(error)) : undefined,
  });
  // A disk that has locked itself can be replaced only in a writable pool, which takes it for one whose writes fail.
  const othersAreWritable = protections.length < disks.length;
  const isProtected = protections.length > 0 && !(degraded && (othersAreWritable || disks.length === 1));
  const advice = othersAreWritable ? '; -o degraded writes to the other disks' : '';
  for (const why of protections) host.warn(isProtected ? `${why}, so the pool is mounted read-only${advice}` : why);

  let release = (): Promise<void> => closeDisks(disks);
  try {
    if (disks.length === 0 && paths.length > 0) throw new DozeError('ENOENT', 'none of the disks could be opened');
    const journal = await withFlash((flash) =>
      openJournal(disks, { ...settings, readOnly: readOnly || isProtected, flash }, host),
    );
    release = () => journal.admin.close();
    const files = await FileSystem.open(journal, host.clock, { ...manners, warn: host.warn });
    let closing: Promise<void> | undefined;
    return { journal, files, close: () => (closing ??= files.close().finally(release)) };
  } catch (error) {
    await release().catch(() => {});
    throw error;
  }
}
