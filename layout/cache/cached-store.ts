// Reads and writes by address, through the caches. A write removes older copies of its blocks from them.
import { blockBytes, ceilToBlock, floorToBlock } from '../disk/disk.js';
import { succeeds, type Priority } from '../disk/drive.js';
import { advance, offsetOf, type Address } from '../format/geometry.js';
import type { LayoutOptions } from '../format/options.js';
import type { Chain } from '../pool/chain.js';
import type { ReadIntent } from '../pool/link.js';
import { FlashCache } from './flash-cache.js';
import { RamCache } from './ram-cache.js';

/** Of `cacheBytes`. The rest is for index nodes, which the kernel's page cache does not hold for us. */
const dataCacheShare = 3 / 8;
const maxDataCacheBytes = 2 ** 32 - blockBytes;
/** A node takes a block or more, and a Map whose entries come and go holds no more than this many. */
const maxIndexCacheBytes = 2 ** 23 * blockBytes;

export const indexCacheBytesOf = (cacheBytes: number): number =>
  Math.min(maxIndexCacheBytes, cacheBytes * (1 - dataCacheShare));

export type AddressRange = readonly [start: Address, end: Address];

interface Load {
  readonly start: Address;
  readonly end: Address;
  /** A write overlapped it, so what it read may be old. */
  spoiled: boolean;
  done?: Promise<boolean>;
}

export class Store {
  readonly ram: RamCache;
  readonly flash: FlashCache | undefined;
  private readonly loads = new Set<Load>();

  constructor(
    readonly chain: Chain,
    options: LayoutOptions,
  ) {
    this.ram = new RamCache(Math.min(maxDataCacheBytes, options.cacheBytes * dataCacheShare), chain.host);
    this.flash = options.flash && new FlashCache(options.flash, chain);
  }

  /** Tries to bring a range into RAM. A read error only leaves it absent, and gives false. */
  async load(address: Address, bytes: number, intent: ReadIntent): Promise<boolean> {
    let start = floorToBlock(address) as Address;
    let end = ceilToBlock(address + bytes) as Address;
    const others = [...this.loads].filter((load) => load.start < end && start < load.end);
    const coming = (block: Address): boolean =>
      this.ram.has(block) || others.some((load) => load.start <= block && block < load.end);
    // A read that starts exactly where the last one ended costs the disk no revolution.
    while (start < end && coming(start)) start = advance(start, blockBytes);
    while (start < end && coming(advance(end, -blockBytes))) end = advance(end, -blockBytes);
    if (start < end) {
      const load: Load = { start, end, spoiled: false };
      this.loads.add(load);
      load.done = this.fetch(load, intent).finally(() => this.loads.delete(load));
      others.push(load);
    }
    let isRead = true;
    for (const load of others) if (!(await load.done)) isRead = false;
    return isRead;
  }

  has(address: Address, bytes: number): boolean {
    for (let at = floorToBlock(address); at < address + bytes; at += blockBytes)
      if (!this.ram.has(at as Address)) return false;
    return true;
  }

  /** `keep` leaves the blocks in RAM, for data that is likely to be read soon. Flash gets all, or `forFlash`. */
  async write(
    address: Address,
    blocks: Buffer,
    priority: Priority,
    keep: boolean,
    forFlash?: AddressRange[],
  ): Promise<void> {
    this.chain.throwIfFailed();
    const { link } = this.chain.placeOf(address, blocks.length);
    await link.write(offsetOf(address), blocks, priority);
    this.forget(address, blocks.length);
    if (keep) this.ram.put(address, blocks);
    for (const [start, end] of forFlash ?? [[address, address + blocks.length]]) {
      this.flash?.put(
        floorToBlock(start) as Address,
        blocks.subarray(floorToBlock(start) - address, ceilToBlock(end) - address),
      );
    }
  }

  forget(address: Address, bytes: number): void {
    this.ram.forget(address, bytes);
    this.flash?.forget(address, bytes);
    for (const load of this.loads) if (load.start < address + bytes && address < load.end) load.spoiled = true;
  }

  private fetch(load: Load, intent: ReadIntent): Promise<boolean> {
    return this.chain.buffers.lend(load.end - load.start, async (blocks) => {
      const { link } = this.chain.placeOf(load.start);
      const onFlash = this.flash !== undefined && (await this.flash.read(load.start, blocks));
      if (!onFlash && !(await succeeds(link.read(offsetOf(load.start), blocks, intent)))) return false;
      if (load.spoiled) return true;
      this.ram.put(load.start, blocks);
      if (!onFlash && intent.priority === 'caller') this.flash?.put(load.start, blocks);
      return true;
    });
  }
}
