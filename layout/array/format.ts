// Makes an empty array: a label on each disk, and an anchor with no index on the head.
import type { Host } from '../base/host.js';
import type { Disk } from '../disk/disk.js';
import type { Anchor, Sequence } from '../format/anchor.js';
import { Envelopes } from '../format/envelope.js';
import { Feature, unionOf } from '../format/features.js';
import { usualCost } from '../format/keyring.js';
import type { FormatOptions } from '../format/options.js';
import { maxDiskBytesUnder, parityOrMirrors, requireLargeEnough } from '../parity/fit.js';
import { needsPages } from '../parity/pages.js';
import { ParityPlan } from '../parity/plan.js';
import { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import { writeAnchor } from './anchor-store.js';
import { DiskArray } from './disk-array.js';
import { encrypted } from './keys.js';
import { labelLinks, newPoolIdentity, planHelper, planLanding, planLinks } from './new-links.js';

/** The disks that serve the whole pool. */
export type Helpers = Partial<Record<'meta' | 'parity' | 'secondParity' | 'landing' | 'secondLanding', Disk>>;

/** Checks everything before it writes, and leaves the disks open. What they held cannot pass under the new key. */
export async function formatArray(
  disks: Disk[],
  options: FormatOptions,
  host: Host,
  helpers: Helpers,
  nextId: number,
): Promise<DiskArray> {
  const parities = [helpers.parity, helpers.secondParity].filter((disk) => disk !== undefined);
  const landings = [helpers.landing, helpers.secondLanding].filter((disk) => disk !== undefined);
  const isPaged =
    options.pagedMap || parities.some(({ sizeBytes }) => needsPages(new ParityPlan({ linkBytes: sizeBytes })));
  const features = unionOf([
    // To enable it later would wake every disk.
    Feature.snapshots,
    ...(parities.length > 1 ? [Feature.secondParity] : []),
    ...(landings.length > 0 ? [Feature.landing] : []),
    ...(isPaged ? [Feature.pagedMap] : []),
  ]);
  const plain = newPoolIdentity(options, host, features);
  const [pool, cipher] = options.key ? encrypted(plain, options.key, options.keyCost ?? usualCost, host) : [plain];
  const chain = new Chain(pool, host, false, cipher);
  const envelopes = new Envelopes(pool.key, cipher);
  chain.setLinks(planLinks(chain, disks, options));
  if (helpers.meta) chain.setLinks([...chain.links, planHelper(chain, helpers.meta, 'meta')]);
  for (const parity of parities) {
    if (options.mirror) throw parityOrMirrors();
    requireLargeEnough(parity, Math.max(...chain.dataLinks.map(usedBytesOfEach)));
    chain.setLinks([...chain.links, planHelper(chain, parity, 'parity')]);
  }
  if (parities.length > 0) {
    chain.setLinks(chain.links.filter(({ role }) => role !== 'data'));
    chain.setLinks([...planLinks(chain, disks, options, 'data', maxDiskBytesUnder(chain.parityLinks)), ...chain.links]);
  }
  if (landings.length > 0) chain.setLinks([...chain.links, planLanding(chain, landings)]);
  const links = [...chain.links];
  chain.head = links.find(({ role }) => role === 'landing') ?? links[0];
  await labelLinks(links, chain);
  const anchor: Anchor = {
    generation: 1,
    epoch: 0,
    epochStart: 1 as Sequence,
    clean: true,
    sequence: 0 as Sequence,
    lastMac: '',
    nextId,
    root: undefined,
    head: chain.head.number,
    links: links.map((link) => link.shape),
    spare: undefined,
    lastScrub: undefined,
    needsScrub: false,
    parityBatches: [],
    staleDisks: [],
    seats: [],
    indexSegments: [],
  };
  const array = new DiskArray(chain, envelopes, anchor);
  for (const parity of array.protection.all) {
    await parity.begin(array.protection.rowFor(parity));
    await parity.complete();
  }
  for (const link of links.filter((it) => it === chain.head || it.role === 'parity'))
    await writeAnchor(anchor, link, 0, chain, envelopes);
  return array;
}

export const usedBytesOfEach = ({ members }: Link): number =>
  Math.min(...members.map(({ drive }) => drive.disk.sizeBytes));
