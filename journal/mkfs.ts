// Makes an empty pool: a label on each disk, and an anchor with no index on the first link.
import type { Host } from '../layout/base/host.js';
import type { Disk } from '../layout/disk/disk.js';
import type { FormatOptions } from '../layout/format/options.js';
import { Chain } from '../layout/pool/chain.js';
import { labelLinks, newPoolIdentity, planLinks } from '../layout/pool/new-links.js';
import { rootId } from './api/keys.js';
import { writeAnchor, type Anchor } from './format/anchor.js';
import { Envelopes } from './format/envelope.js';
import type { Sequence } from './format/record.js';

/** Checks everything before it writes, and leaves the disks open. What they held cannot pass under the new key. */
export async function formatPool(disks: Disk[], options: FormatOptions, host: Host): Promise<void> {
  const chain = new Chain(newPoolIdentity(options, host), host, false);
  const envelopes = new Envelopes(chain.pool.key);
  const links = planLinks(chain, disks, options);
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
    links,
    staleDisks: [],
    seats: [],
    indexSegments: [],
  };
  await writeAnchor(anchor, links[0], 0, chain, envelopes);
}
