// The library: a pool used from a program, with no mount. Everything exported here is a lasting promise.
import type { JournalOptions } from '../journal/api/options.js';
import { formatPool } from '../journal/mkfs.js';
import { DozeError } from '../layout/base/errors.js';
import { indexCacheBytesOf } from '../layout/cache/cached-store.js';
import { canonicalSecret } from '../layout/format/keyring.js';
import { layoutDefaults } from '../layout/format/options.js';
import { prepareDisks } from '../layout/system/disk-paths.js';
import { claimHeap } from '../layout/system/heap-share.js';
import { systemHost } from '../layout/system/system-host.js';
import type { FormatOptions, OpenOptions, Pool } from './library/api.js';
import { checkOptions, invalid } from './library/arguments.js';
import { OpenPool } from './library/pool.js';
import { openPool } from './open-pool.js';

export { DozeError } from '../layout/base/errors.js';
export { O_DUR } from './base/types.js';
export type { File, FormatOptions, Group, OpenOptions, Pool, SnapshotInfo, Stats, Unit } from './library/api.js';

function listOf(paths: string | readonly string[]): readonly string[] {
  const list: unknown = typeof paths === 'string' ? [paths] : paths;
  const isPath = (path: unknown): boolean => typeof path === 'string' && path !== '' && !path.includes('\0');
  if (!Array.isArray(list) || !list.every(isPath)) throw invalid('expected the path of a disk, or an array of them');
  return list as string[];
}

function checkPositive(name: string, value: number | undefined): void {
  if (value !== undefined && !(Number.isFinite(value) && value > 0)) {
    throw new DozeError('EINVAL', `${name} must be a number above 0`);
  }
}

function secretOf(key: unknown): Buffer | undefined {
  if (key === undefined) return undefined;
  if (typeof key !== 'string' && !(key instanceof Uint8Array)) throw invalid('key must be a string or a Uint8Array');
  const secret = typeof key === 'string' ? Buffer.from(key) : Buffer.from(key);
  canonicalSecret(secret);
  return secret;
}

/** Makes a pool of block devices or image files. Whatever is refused leaves them as they were. */
export async function format(paths: string | readonly string[], options: FormatOptions = {}): Promise<void> {
  const { sizeBytes, force, mirror, stripe, label, key } = checkOptions(options, {
    key: null,
    sizeBytes: 'number',
    mirror: 'boolean',
    stripe: 'number',
    label: 'string',
    force: 'boolean',
  });
  checkPositive('sizeBytes', sizeBytes);
  checkPositive('stripe', stripe);
  const secret = secretOf(key);
  await prepareDisks(listOf(paths), { sizeBytes, force }, async (disks) => {
    await formatPool(disks, { mirror, stripe, label, key: secret }, systemHost());
  });
}

/** Opens a pool from its disks, in any order, and recovers it if it was not closed. */
export async function open(paths: string | readonly string[], options: OpenOptions = {}): Promise<Pool> {
  const {
    readOnly = false,
    degraded = false,
    cacheBytes,
    commitSeconds,
    warn,
    key,
  } = checkOptions(options, {
    key: null,
    readOnly: 'boolean',
    degraded: 'boolean',
    cacheBytes: 'number',
    commitSeconds: 'number',
    warn: 'function',
  });
  checkPositive('cacheBytes', cacheBytes);
  checkPositive('commitSeconds', commitSeconds);
  const settings: Partial<JournalOptions> = { readOnly, degraded, key: secretOf(key) };
  if (cacheBytes) settings.cacheBytes = cacheBytes;
  if (commitSeconds) settings.commitSeconds = commitSeconds;

  const host = systemHost(warn);
  const indexBytes = indexCacheBytesOf(cacheBytes ?? layoutDefaults.cacheBytes);
  const heap = claimHeap(indexBytes);
  try {
    if (cacheBytes && heap.bytes < indexBytes) {
      const remedy = `run node with --max-old-space-size=${heap.neededMiB}`;
      host.warn(`the JavaScript heap is too small for cacheBytes, so less of the index is cached; ${remedy}`);
    }
    const pool = await openPool(
      { paths: listOf(paths), settings, manners: { atime: false } },
      { ...host, heapBytes: heap.bytes },
    );
    const caller = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0, umask: process.umask() };
    return new OpenPool(pool.files, caller, () => pool.close().finally(heap.release));
  } catch (error) {
    heap.release();
    throw error;
  } finally {
    (settings.key as Buffer | undefined)?.fill(0);
  }
}
