// A read cache on a flash device or file. Its directory is in memory, so it starts empty at each mount.
// What it returns is verified against the pool's own checksums, so a damaged or lost cache loses nothing.
import { DozeError, messageOf } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { blockBytes, floorToBlock, type Disk } from '../disk/disk.js';
import { allDone } from '../disk/drive.js';
import { WatchedDisk } from '../disk/watched-disk.js';
import { linkNumberOf, type Address } from '../format/geometry.js';
import type { Chain } from '../pool/chain.js';
import { linesOf, maskOf } from './cache-lines.js';

const magic = 'DOZEFS flash cache\n';
const lineBytes = 16 * blockBytes;
const eachLine = linesOf(lineBytes);
const ways = 8;
/** At 14 bytes a line, the directory of these 256 GiB takes 56 MiB. The rest of a larger device is not used. */
const maxLines = 2 ** 22;
/** Left alone at each end, and inspected for other formats. */
const marginBytes = 1 << 20;
const minFlashBytes = 4 << 20;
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

/** Head data is worth most, since a miss disturbs the writer; then that of sleeping disks, where it costs a spin-up. */
export const worthOf = (onHead: boolean, asleep: boolean): number => (onHead ? 2 : Number(asleep));

export class FlashCache {
  hits = 0;
  usedBytes = 0;
  readonly disk: Disk;

  private readonly lineOf: Float64Array;
  private readonly present: Uint16Array;
  private readonly lastUse: Uint32Array;
  private uses = 0;
  private fillingBytes = 0;
  private broken = false;

  constructor(
    disk: Disk,
    private readonly chain: Chain,
  ) {
    this.disk = new WatchedDisk(disk, chain.host.clock);
    const lines = Math.min(maxLines, Math.floor((disk.sizeBytes - 2 * marginBytes) / lineBytes / ways) * ways);
    this.lineOf = new Float64Array(lines);
    this.present = new Uint16Array(lines);
    this.lastUse = new Uint32Array(lines);
  }

  /** False unless all the blocks were here. */
  async read(address: Address, into: Buffer): Promise<boolean> {
    const parts: [offset: number, part: Buffer][] = [];
    const complete = eachLine(address, into.length, (line, from, to, done) => {
      const slot = this.find(line);
      if (slot === undefined || (this.present[slot] & maskOf(from, to)) !== maskOf(from, to)) return false;
      this.lastUse[slot] = ++this.uses;
      parts.push([marginBytes + slot * lineBytes + from, into.subarray(done, done + to - from)]);
      return true;
    });
    if (!complete || this.broken) return false;
    await this.orGiveUp(parts.map(([offset, part]) => this.disk.read(offset, part)));
    if (!this.broken) this.hits++;
    return !this.broken;
  }

  /** The device keeps the order of its calls, so a block counts as present as soon as its write is issued. */
  put(address: Address, blocks: Buffer): void {
    if (this.broken || this.fillingBytes > maxFillingBytes) return this.forget(address, blocks.length);
    const bytes = blocks.length;
    this.fillingBytes += bytes;
    void this.chain.buffers.lend(bytes, async (copy) => {
      blocks.copy(copy);
      const writes: Promise<void>[] = [];
      eachLine(address, bytes, (line, from, to, done) => {
        const slot = this.find(line) ?? this.admit(line);
        if (slot === undefined) return true;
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

  private worth(line: number): number {
    const link = this.chain.link(linkNumberOf((line * lineBytes) as Address));
    return link ? worthOf(link === this.chain.head, link.asleep) : -1;
  }

  /** Takes the least recently used of the least valuable ways, unless all are worth more than the new line. */
  private admit(line: number): number | undefined {
    let victim: number | undefined;
    // A body disk that is being read is awake, but the point of keeping its data is to let it sleep.
    let least = Math.max(this.worth(line), worthOf(false, true));
    for (let slot = this.firstWay(line), end = slot + ways; slot < end; slot++) {
      const worth = this.present[slot] === 0 ? -1 : this.worth(this.lineOf[slot]);
      const older = victim === undefined || this.lastUse[slot] < this.lastUse[victim];
      if (worth < least || (worth === least && older)) [victim, least] = [slot, worth];
    }
    if (victim === undefined) return undefined;
    this.mark(victim, 0);
    this.lineOf[victim] = line;
    this.lastUse[victim] = ++this.uses;
    return victim;
  }

  private async orGiveUp(work: Promise<void>[]): Promise<void> {
    try {
      await allDone(work);
    } catch (error) {
      if (!this.broken) this.chain.host.warn(`The flash cache is off, and nothing is lost: ${messageOf(error)}`);
      this.broken = true;
    }
  }
}
