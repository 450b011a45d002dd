// Makes an empty pool.
import { formatArray, usedBytesOfEach, type Helpers } from '../layout/array/format.js';
import type { Host } from '../layout/base/host.js';
import type { Disk } from '../layout/disk/disk.js';
import type { FormatOptions } from '../layout/format/options.js';
import { rootId } from './api/keys.js';
import { journalDefaults } from './api/options.js';
import { wireEngine } from './engine.js';

export interface Layout {
  /** What `df` will show. */
  readonly usableBytes: number;
  /** What each disk has beyond the smallest of its link. */
  readonly unused: { path: string; bytes: number }[];
}

export async function formatPool(
  disks: Disk[],
  options: FormatOptions,
  host: Host,
  helpers: Helpers = {},
): Promise<Layout> {
  const { chain, budget } = wireEngine(await formatArray(disks, options, host, helpers, rootId + 1), journalDefaults);
  const unused = chain.dataLinks.flatMap((link) =>
    link.members.map(({ drive: { disk } }) => ({ path: disk.path, bytes: disk.sizeBytes - usedBytesOfEach(link) })),
  );
  return { usableBytes: budget.capacityBytes(), unused };
}
