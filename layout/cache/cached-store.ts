// Reads and writes by address, through the caches. A write removes older copies of its blocks from them.
import { blockBytes, ceilToBlock, floorToBlock } from '../disk/disk.js';
import { succeeds, type Priority } from '../disk/drive.js';
import { advance, offsetOf, type Address } from '../format/geometry.js';
import type { LayoutOptions } from '../format/options.js';
import { Member } from '../members/roster.js';
import type { Chain } from '../pool/chain.js';
import type { Link, ReadIntent } from '../pool/link.js';
import { FlashCache, Worth } from './flash-cache.js';
import { cacheOn } from './landing-cache.js';
import { RamCache } from './ram-cache.js';

/** Of `cacheBytes`. The rest is for index nodes, which the kernel's page cache does not hold for us. */
const dataCacheShare = 3 / 8;
const maxDataCacheBytes = 2 ** 32 - blockBytes;
/** A node takes a block or more, and a Map whose entries come and go holds no more than this many. */
const maxIndexCacheBytes = 2 ** 23 * blockBytes;

export const indexCacheBytesOf = (cacheBytes: number): number =>
  Math.min(maxIndexCacheBytes, cacheBytes * (1 - dataCacheShare));

export type FlashPart = readonly [start: Address, end: Address, worth: Worth];

interface Load {
  readonly start: Address;
  readonly end: Address;
  /** A write overlapped it, so what it read may be old. */
  spoiled: boolean;
  done?: Promise<boolean>;
}

export class Store {
  readonly ram: RamCache;
  flash: FlashCache | undefined;
  /** The landing device that `flash` lies on. */
  private flashHost: Member | undefined;
  private readonly loads = new Set<Load>();

  constructor(
    readonly chain: Chain,
    private readonly options: LayoutOptions,
  ) {
    this.ram = new RamCache(Math.min(maxDataCacheBytes, options.cacheBytes * dataCacheShare), chain.host);
    this.flash = options.flash && new FlashCache(options.flash, chain);
    this.reviewFlash();
  }

  /** Call when the disks may have changed. Unless the pool was given a cache, a landing device has one. */
  reviewFlash(): void {
    const { chain, flashHost } = this;
    if (this.options.flash || chain.readOnly) return;
    const trusted = chain.landing?.columns[0].trusted ?? [];
    const host = trusted.find((it) => it === flashHost) ?? trusted.at(0);
    if (host !== flashHost) [this.flashHost, this.flash] = [host, host && cacheOn(host, chain.head, chain)];
  }

  /** Keeps a range on flash until `unpinAll`. It is read if it is not there and, unless `mayWake`, that wakes nothing. */
  async pin(address: Address, bytes: number, mayWake: boolean): Promise<void> {
    const { chain, flash } = this;
    const { link } = chain.placeOf(address);
    const [start, end] = [floorToBlock(address) as Address, ceilToBlock(address + bytes)];
    if (!flash || flash.pin(address, bytes) || link.isLost) return;
    if (!mayWake && link.wouldWake(offsetOf(start), end - start)) return;
    await chain.buffers.lend(end - start, async (blocks) => {
      const isRead = await succeeds(link.read(offsetOf(start), blocks, { priority: 'background' }));
      if (isRead && flash === this.flash) await flash.put(start, blocks, Worth.pinned);
    });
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

  /** What RAM or flash has of a range, unverified. */
  async cached(address: Address, bytes: number): Promise<Buffer | undefined> {
    const start = floorToBlock(address) as Address;
    const blocks = this.chain.host.allocate(ceilToBlock(address + bytes) - start);
    const isThere = this.ram.copy(start, blocks.length, blocks) || (await this.flash?.read(start, blocks, false));
    return isThere ? blocks.subarray(address - start, address - start + bytes) : undefined;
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
    forFlash?: FlashPart[],
  ): Promise<void> {
    this.chain.throwIfFailed();
    const { link } = this.chain.placeOf(address, blocks.length);
    await link.write(offsetOf(address), blocks, priority);
    this.forget(address, blocks.length);
    if (keep) this.ram.put(address, blocks);
    for (const [start, end, worth] of forFlash ?? [[address, address + blocks.length, Worth.unread]]) {
      const part = blocks.subarray(floorToBlock(start) - address, ceilToBlock(end) - address);
      this.offer(link, floorToBlock(start) as Address, part, worth);
    }
  }

  forget(address: Address, bytes: number): void {
    this.ram.forget(address, bytes);
    this.flash?.forget(address, bytes);
    for (const load of this.loads) if (load.start < address + bytes && address < load.end) load.spoiled = true;
  }

  private offer({ role }: Link, address: Address, blocks: Buffer, worth: Worth): void {
    if (role !== 'landing') void this.flash?.put(address, blocks, worth);
  }

  private fetch(load: Load, intent: ReadIntent): Promise<boolean> {
    return this.chain.buffers.lend(load.end - load.start, async (blocks) => {
      const { link } = this.chain.placeOf(load.start);
      const isAsked = intent.priority === 'caller';
      const onFlash = this.flash !== undefined && (await this.flash.read(load.start, blocks, isAsked));
      if (!onFlash && !(await succeeds(link.read(offsetOf(load.start), blocks, intent)))) return false;
      if (load.spoiled) return true;
      this.ram.put(load.start, blocks);
      if (!onFlash && isAsked) this.offer(link, load.start, blocks, intent.isStream ? Worth.unread : Worth.read);
      return true;
    });
  }
}
