// Makes an empty pool: a label on each disk, and an anchor with no index on the first link.
import { writeAnchor } from '../layout/array/anchor-store.js';
import { labelLinks, newPoolIdentity, planHelper, planLinks } from '../layout/array/new-links.js';
import type { Host } from '../layout/base/host.js';
import type { Disk } from '../layout/disk/disk.js';
import type { Anchor, Sequence } from '../layout/format/anchor.js';
import { Envelopes } from '../layout/format/envelope.js';
import type { Role } from '../layout/format/label.js';
import type { FormatOptions } from '../layout/format/options.js';
import { maxDiskBytesUnder, parityOrMirrors, requireLargeEnough } from '../layout/parity/fit.js';
import { Chain } from '../layout/pool/chain.js';
import type { Link } from '../layout/pool/link.js';
import { rootId } from './api/keys.js';
import { journalDefaults } from './api/options.js';
import { wireEngine } from './engine.js';

/** The disks that serve the whole pool. */
export type Helpers = Partial<Record<Exclude<Role, 'data'>, Disk>>;

export interface Layout {
  /** What `df` will show. */
  readonly usableBytes: number;
  /** What each disk has beyond the smallest of its link. */
  readonly unused: { path: string; bytes: number }[];
}

/** Checks everything before it writes, and leaves the disks open. What they held cannot pass under the new key. */
export async function formatPool(
  disks: Disk[],
  options: FormatOptions,
  host: Host,
  helpers: Helpers = {},
): Promise<Layout> {
  const chain = new Chain(newPoolIdentity(options, host), host, false);
  const envelopes = new Envelopes(chain.pool.key);
  chain.setLinks(planLinks(chain, disks, options));
  const { meta, parity } = helpers;
  if (meta) chain.setLinks([...chain.links, planHelper(chain, meta, 'meta')]);
  if (parity) {
    if (options.mirror) throw parityOrMirrors();
    requireLargeEnough(parity, Math.max(...chain.dataLinks.map(usedBytesOfEach)));
    const others = [...chain.links.filter(({ role }) => role !== 'data'), planHelper(chain, parity, 'parity')];
    chain.setLinks(others);
    chain.setLinks([
      ...planLinks(chain, disks, options, 'data', maxDiskBytesUnder(chain.parityLink?.geometry)),
      ...others,
    ]);
  }
  const links = [...chain.links];
  await labelLinks(links, chain);
  const anchor: Anchor = {
    generation: 1,
    epoch: 0,
    epochStart: 1 as Sequence,
    clean: true,
    sequence: 0 as Sequence,
    lastMac: '',
    nextId: rootId + 1,
    root: undefined,
    head: links[0].number,
    links: links.map((link) => link.shape),
    spare: undefined,
    lastScrub: undefined,
    needsScrub: false,
    parityBatches: 0,
    staleDisks: [],
    seats: [],
    indexSegments: [],
  };
  chain.head = links[0];
  const { protection, budget } = wireEngine(chain, envelopes, journalDefaults, anchor);
  if (chain.parityLink) await protection.begin(chain.parityLink, true);
  for (const link of links.filter((it) => it === chain.head || it.role === 'parity'))
    await writeAnchor(anchor, link, 0, chain, envelopes);
  const unused = chain.dataLinks.flatMap((link) =>
    link.members.map(({ drive: { disk } }) => ({ path: disk.path, bytes: disk.sizeBytes - usedBytesOfEach(link) })),
  );
  return { usableBytes: budget.capacityBytes(), unused };
}

const usedBytesOfEach = ({ members }: Link): number => Math.min(...members.map(({ drive }) => drive.disk.sizeBytes));
