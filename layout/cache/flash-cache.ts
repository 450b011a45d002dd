// A read cache on a flash device or file. Its directory is in memory, and on the device only between two mounts.
// What it returns is verified against the pool's own checksums, so a damaged, stale or lost cache loses nothing.
import { crc32c } from '../../native/addon.js';
import { asFault, DozeError } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { blockBytes, ceilToBlock, floorToBlock, type Disk } from '../disk/disk.js';
import { succeeds, allDone } from '../disk/drive.js';
import { WatchedDisk } from '../disk/watched-disk.js';
import { linkNumberOf, maxFlashCacheBytes, type Address } from '../format/geometry.js';
import type { Chain } from '../pool/chain.js';
import { Link } from '../pool/link.js';
import { linesOf, maskOf } from './cache-lines.js';

const magic = 'DOZEFS flash cache\n';
const lineBytes = 16 * blockBytes;
const eachLine = linesOf(lineBytes);
const ways = 8;
const sumBytes = 4;
const directoryBytesPerLine = 15;
/** The rest of a larger device is not used. */
const maxLines = maxFlashCacheBytes / lineBytes;
/** Left alone at each end, and inspected for other formats. */
const marginBytes = 1 << 20;
export const minFlashBytes = 4 << 20;
/** Filling is skipped rather than left to queue up behind a slow device. */
const maxFillingBytes = 32 << 20;

/** Labels a blank device as a flash cache, and refuses one that holds anything else. */
export async function claimFlash(disk: Disk, host: Host): Promise<void> {
  if (disk.sizeBytes < minFlashBytes) throw new DozeError('EINVAL', `${disk.path} is too small for flash: it needs 4M`);
  const end = host.allocate(marginBytes);
  const ends = [0, floorToBlock(disk.sizeBytes) - marginBytes];
  let labelled = false;
  for (const offset of ends) {
    await disk.read(offset, end);
    // Another format that came later would have left its mark beside our label.
    if (offset === 0 && (labelled = end.toString('latin1', 0, magic.length) === magic)) end.fill(0, 0, magic.length);
    if (end.some((byte) => byte !== 0)) {
      throw new DozeError('EEXIST', `${disk.path} holds other data; a flash cache must be blank (all zeros) at first`);
    }
  }
  if (labelled) return;
  end.write(magic, 'latin1');
  await disk.write(0, end.subarray(0, blockBytes));
  await disk.flush();
}

/** What a line has shown of its use. It gives way to one that is worth no less, and unless it is pinned, to one that was read. */
export const Worth = { unread: 0, read: 1, reread: 2, pinned: 3 } as const;
export type Worth = (typeof Worth)[keyof typeof Worth];

/** Among equals the head's data stays longest, since a miss disturbs the writer; then that of sleeping disks. */
const placeRankOf = (link: Link | undefined, head: Link): number =>
  link === head ? 3 : link ? 1 + Number(link.asleep) : 0;
const placeRanks = 4;

/** A bad patch or two. */
const maxBadSlots = 8;

export class FlashCache {
  hits = 0;
  usedBytes = 0;
  readonly disk: Disk;

  /** A block with a checksum and the pool's state, then the four arrays. It is saved after the last line. */
  private readonly directory: Buffer;
  private readonly lineOf: Float64Array;
  private readonly present: Uint16Array;
  private readonly lastUse: Uint32Array;
  private readonly worths: Uint8Array;
  private uses = 0;
  private fillingBytes = 0;
  broken = false;
  /** Those that could not be read are not used again. */
  private readonly badSlots = new Set<number>();

  constructor(
    disk: Disk,
    private readonly chain: Chain,
    /** Whether it is to be written for a line of this worth. */
    private readonly wants: (worth: Worth) => boolean = () => true,
  ) {
    this.disk = new WatchedDisk(disk, chain.host.clock);
    const roomBytes = disk.sizeBytes - 2 * marginBytes - 2 * blockBytes;
    const lines = Math.min(maxLines, Math.floor(roomBytes / (lineBytes + directoryBytesPerLine) / ways) * ways);
    this.directory = chain.host.allocate(blockBytes + ceilToBlock(lines * directoryBytesPerLine));
    const { buffer, byteOffset } = this.directory;
    this.lineOf = new Float64Array(buffer, byteOffset + blockBytes, lines);
    this.lastUse = new Uint32Array(buffer, this.lineOf.byteOffset + this.lineOf.byteLength, lines);
    this.present = new Uint16Array(buffer, this.lastUse.byteOffset + this.lastUse.byteLength, lines);
    this.worths = new Uint8Array(buffer, this.present.byteOffset + this.present.byteLength, lines);
  }

  get capacityBytes(): number {
    return this.broken ? 0 : this.lineOf.length * lineBytes;
  }

  /** Takes up what `save` left, if the pool has not been written since. Call it first. */
  async resume(generation: number): Promise<void> {
    const { directory, disk, directoryOffset } = this;
    const header = directory.subarray(0, blockBytes);
    const isRead = await succeeds(disk.read(directoryOffset, header));
    const state = this.stateAt(generation);
    if (isRead && header.toString('latin1', sumBytes, sumBytes + state.length) !== state) return;
    const isWhole = isRead && (await succeeds(disk.read(directoryOffset, directory)));
    if (!isWhole || header.readUInt32LE() !== crc32c(directory, sumBytes, directory.length)) directory.fill(0);
    // The lines are about to change, also under a read-only mount.
    await this.orGiveUp([disk.write(directoryOffset, header.fill(0)), disk.flush()]);
    this.usedBytes = this.present.reduce((sum, blocks) => sum + Math.sign(blocks) * lineBytes, 0);
    this.uses = this.lastUse.reduce((a, b) => Math.max(a, b), 0);
  }

  /** `generation` is that of the pool's last anchor. Never fails. */
  async save(generation: number): Promise<void> {
    const { directory, disk } = this;
    if (this.broken || this.usedBytes === 0) return;
    directory.fill(0, 0, blockBytes).write(this.stateAt(generation), sumBytes, 'latin1');
    directory.writeUInt32LE(crc32c(directory, sumBytes, directory.length));
    await this.orGiveUp([disk.flush(), disk.write(this.directoryOffset, directory), disk.flush()]);
  }

  /** The least of its lines'. Undefined unless all the bytes are here. */
  worthOf(address: Address, bytes: number): Worth | undefined {
    let least: number = Worth.pinned;
    const isHere = this.eachPresent(address, bytes, (slot) => (least = Math.min(least, this.worths[slot])));
    return isHere ? (least as Worth) : undefined;
  }

  /** False unless all the bytes are here. */
  pin(address: Address, bytes: number): boolean {
    return this.eachPresent(address, bytes, (slot) => (this.worths[slot] = Worth.pinned));
  }

  unpinAll(): void {
    for (let slot = -1; (slot = this.worths.indexOf(Worth.pinned, slot + 1)) >= 0;) this.worths[slot] = Worth.reread;
  }

  /** False unless all the blocks were here. `isAsked` if a caller wants them. */
  async read(address: Address, into: Buffer, isAsked: boolean): Promise<boolean> {
    const parts: [offset: number, part: Buffer][] = [];
    const slots: number[] = [];
    const complete = this.eachPresent(address, into.length, (slot, from, to, done) => {
      slots.push(slot);
      parts.push([marginBytes + slot * lineBytes + from, into.subarray(done, done + to - from)]);
    });
    if (!complete) return false;
    for (const slot of slots) {
      this.lastUse[slot] = ++this.uses;
      if (isAsked && this.worths[slot] < Worth.reread) this.worths[slot]++;
    }
    let isRead = true;
    const retire = (slot: number, error: unknown): void => {
      isRead = false;
      this.mark(slot, 0);
      if (this.badSlots.add(slot).size > maxBadSlots || !(error instanceof DozeError)) throw error;
    };
    await this.orGiveUp(
      parts.map(([offset, part], nth) =>
        this.disk.read(offset, part).catch((error: unknown) => retire(slots[nth], error)),
      ),
    );
    if (isRead && !this.broken) this.hits++;
    return isRead && !this.broken;
  }

  /** The device keeps the order of its calls, so a block counts as present as soon as its write is issued. */
  async put(address: Address, blocks: Buffer, worth: Worth): Promise<void> {
    const isBehind = this.fillingBytes > maxFillingBytes && worth < Worth.pinned;
    if (this.broken || isBehind || !this.wants(worth)) return;
    const bytes = blocks.length;
    this.fillingBytes += bytes;
    return this.chain.buffers.lend(bytes, async (copy) => {
      blocks.copy(copy);
      const writes: Promise<void>[] = [];
      eachLine(address, bytes, (line, from, to, done) => {
        const slot = this.find(line) ?? this.admit(line, worth);
        if (slot === undefined) return true;
        this.worths[slot] = Math.max(this.worths[slot], worth);
        this.mark(slot, this.present[slot] | maskOf(from, to));
        writes.push(this.disk.write(marginBytes + slot * lineBytes + from, copy.subarray(done, done + to - from)));
        return true;
      });
      await this.orGiveUp(writes);
      this.fillingBytes -= bytes;
    });
  }

  forget(address: Address, bytes: number): void {
    eachLine(address, bytes, (line, from, to) => {
      const slot = this.find(line);
      if (slot !== undefined) this.mark(slot, this.present[slot] & ~maskOf(from, to));
      return true;
    });
  }

  private get directoryOffset(): number {
    return marginBytes + this.lineOf.length * lineBytes;
  }

  private stateAt(generation: number): string {
    return `${this.chain.pool.uuid} ${generation} ${this.lineOf.length}\n`;
  }

  private mark(slot: number, present: number): void {
    this.usedBytes += (Math.sign(present) - Math.sign(this.present[slot])) * lineBytes;
    this.present[slot] = present;
  }

  private firstWay(line: number): number {
    return (line % (this.lineOf.length / ways)) * ways;
  }

  private find(line: number): number | undefined {
    for (let slot = this.firstWay(line), end = slot + ways; slot < end; slot++) {
      if (this.lineOf[slot] === line && this.present[slot] !== 0) return slot;
    }
    return undefined;
  }

  private eachPresent(
    address: Address,
    bytes: number,
    visit: (slot: number, from: number, to: number, done: number) => void,
  ): boolean {
    return (
      !this.broken &&
      eachLine(address, bytes, (line, from, to, done) => {
        const slot = this.find(line);
        if (slot === undefined || (this.present[slot] & maskOf(from, to)) !== maskOf(from, to)) return false;
        visit(slot, from, to, done);
        return true;
      })
    );
  }

  private rankOf(slot: number): number {
    const { chain } = this;
    const link = chain.link(linkNumberOf((this.lineOf[slot] * lineBytes) as Address));
    return this.present[slot] === 0 || !link ? -1 : this.worths[slot] * placeRanks + placeRankOf(link, chain.head);
  }

  /** Takes the least recently used of the least valuable ways, if that gives way. So a scan takes one way of a set. */
  private admit(line: number, worth: Worth): number | undefined {
    let victim: number | undefined;
    let least = (worth === Worth.unread ? Worth.read : Worth.pinned) * placeRanks;
    for (let slot = this.firstWay(line), end = slot + ways; slot < end; slot++) {
      if (this.badSlots.has(slot)) continue;
      const rank = this.rankOf(slot);
      const older = victim !== undefined && this.lastUse[slot] < this.lastUse[victim];
      if (rank < least || (rank === least && older)) [victim, least] = [slot, rank];
    }
    if (victim === undefined) return undefined;
    this.mark(victim, 0);
    this.lineOf[victim] = line;
    this.worths[victim] = worth;
    this.lastUse[victim] = ++this.uses;
    return victim;
  }

  private async orGiveUp(work: Promise<void>[]): Promise<void> {
    try {
      await allDone(work);
    } catch (error) {
      const { message } = asFault(error);
      if (!this.broken) this.chain.host.warn(`The flash cache is off, and nothing is lost: ${message}`);
      this.broken = true;
    }
  }
}
