// Loads what lies just beyond small reads that walk up a disk. Files written together lie together, and tend to be
// read in that order. It wakes no disk.
import type { Store } from '../../layout/cache/cached-store.js';
import type { Address } from '../../layout/format/geometry.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { chunksOf } from '../format/blob-check.js';
import type { Extent } from '../format/extent.js';

const maxWalks = 4;
/** A read this near the last, either way, goes on with its walk. */
const maxStepBytes = 128 << 10;
/** Fewer misses than this may be chance. */
const minMisses = 3;
const windowBytes = { first: 128 << 10, most: 2 << 20 };
/** A window takes at most this share of the cache. */
const cacheShare = 1 / 16;

interface Walk {
  at: number;
  misses: number;
  /** Loads have been started up to this address. */
  ahead: number;
  windowBytes: number;
}

export class NeighbourAhead {
  /** The latest to begin comes first. */
  private readonly walks: Walk[] = [];

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly store: Store,
  ) {}

  /** Returns whether the read is part of a walk. */
  note(extent: Extent, missed: boolean): boolean {
    const { address, bytes } = chunksOf(extent);
    const end = address + bytes;
    const walk = this.walks.find(({ at }) => Math.abs(address - at) <= maxStepBytes);
    if (!walk) {
      if (missed) this.walks.unshift({ at: end, misses: 1, ahead: 0, windowBytes: windowBytes.first });
      this.walks.splice(maxWalks);
      return false;
    }
    walk.at = end;
    if ((walk.misses += Number(missed)) < minMisses) return false;
    if (walk.ahead - end <= walk.windowBytes / 4) this.load(walk, address, extent.blob.list);
    return true;
  }

  private load(walk: Walk, address: Address, cause: number): void {
    const { link, area } = this.lifecycle.chain.placeOf(address);
    const from = Math.max(walk.ahead, walk.at);
    const to = Math.min(from + walk.windowBytes, link.addressOfArea(area) + link.areas.usedBytesOf(area));
    if (from >= to || link.asleep || !link.readsDirectly) return;
    walk.ahead = to;
    walk.windowBytes = Math.min(2 * walk.windowBytes, windowBytes.most, cacheShare * this.store.ram.capacityBytes);
    const loading = this.store.load(from as Address, to - from, { priority: 'caller', cause });
    this.lifecycle.chain.unawaited(this.lifecycle.track(loading));
  }
}
