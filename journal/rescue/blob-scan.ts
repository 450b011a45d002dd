// Finds file data by its blobs' headers alone. Such a blob has bytes that its file once held, and may be long overwritten.
import { blockBytes, ceilToBlock, floorToBlock } from '../../layout/disk/disk.js';
import { addressOf, offsetOf, type Address } from '../../layout/format/geometry.js';
import { isBlank } from '../../layout/parity/reading.js';
import type { Link } from '../../layout/pool/link.js';
import { tablesId } from '../api/keys.js';
import {
  blobBytesFor,
  blobBytesOf,
  blobHeaderBytes,
  blobNonceBytes,
  checksumOf,
  decodeBlobHeader,
  nextHeaderIn,
  sumsBytesFor,
  type Blob,
} from '../format/blob.js';
import { wholeOf, type Extent } from '../format/extent.js';
import { HeaderWalk } from '../format/header-walk.js';
import type { LooseDisks } from './loose-disks.js';

const windowBytes = 64 << 10;
/** An area that begins with so many zeros has never been written. A bad patch, which reads as zeros, is shorter. */
const blankBytes = 256 << 10;

class Window {
  private start = 0;
  private bytes: Buffer = Buffer.alloc(0);

  constructor(
    private readonly disks: LooseDisks,
    private readonly link: Link,
    private readonly end: number,
    private readonly side: number,
  ) {}

  async at(offset: number, length: number): Promise<Buffer> {
    if (offset < this.start || offset + length > this.start + this.bytes.length) {
      this.start = floorToBlock(offset);
      this.bytes = await this.disks.read(
        this.link,
        this.start,
        Math.min(this.end, ceilToBlock(offset + Math.max(length, windowBytes))),
        this.side,
      );
    }
    return this.bytes.subarray(offset - this.start, offset - this.start + length);
  }
}

/** `known` is the last blob in the area that a catalogue has. If that is still there, all before it is older than the catalogue, or lies in a gap. */
export async function* blobsOfArea(disks: LooseDisks, link: Link, area: number, known: Blob | undefined) {
  const found = new Set<string>();
  for (let side = 0; side < Math.max(1, link.sides); side++)
    for await (const extent of blobsOnSide(disks, link, area, known, side))
      if (found.size < found.add(`${extent.blob.address} ${extent.blob.checksum}`).size) yield extent;
}

async function* blobsOnSide(disks: LooseDisks, link: Link, area: number, known: Blob | undefined, side: number) {
  const { geometry } = link;
  const { isSealed } = disks.chain;
  const [start, isLog] = [geometry.startOf(area), geometry.isLog(area)];
  const end = start + geometry.areaBytes(area);
  const window = new Window(disks, link, end, side);
  const addressAt = (offset: number): Address => addressOf(link.number, offset);
  const headerAt = async (offset: number) =>
    decodeBlobHeader(await window.at(offset, blobHeaderBytes), addressAt(offset));
  const there = known && !isLog ? await headerAt(offsetOf(known.address)) : undefined;
  const isKnown = known && there?.list === known.list && there.offset === known.offset;
  const walk = new HeaderWalk(isKnown ? offsetOf(known.address) : start);
  if (isKnown) walk.stepOverLive(blobBytesOf(known));
  for (let lastEnd = walk.at; walk.at + blobHeaderBytes <= end;) {
    const { at } = walk;
    const header = await headerAt(at);
    const next = header ? at + blobBytesFor(header.length, isSealed) : Infinity;
    if (!header || next > end) {
      if (at === start && isBlank(await window.at(at, Math.min(end - at, blankBytes)))) return;
      // Damage, or a crash while a gap was filled, may have broken the chain of headers.
      const rest = Math.min(end, floorToBlock(at) + blockBytes + blobHeaderBytes - 1) - at;
      const skip = at < lastEnd ? undefined : nextHeaderIn(await window.at(at, rest), addressAt(at));
      if (skip === undefined) walk.step(undefined);
      else walk.at += skip;
      continue;
    }
    await window.at(at, next - at);
    const sumsBytes = sumsBytesFor(header.length, isSealed);
    const sums = Buffer.from(await window.at(at + blobHeaderBytes, sumsBytes));
    // Sums that differ show a write that was torn. A plain blob of one chunk has none, and so cannot be verified.
    const isSound = sumsBytes > 0 && (isSealed || sums.equals(await window.at(next - sumsBytes, sumsBytes)));
    const nonce = isSealed ? sums.toString('latin1', 0, blobNonceBytes) : undefined;
    const blob = {
      ...header,
      address: addressAt(at),
      checksum: checksumOf(sums, sumsBytes, disks.chain.cipher),
      nonce,
    };
    if (isSound && blob.list !== tablesId) yield wholeOf(blob, false) satisfies Extent;
    walk.step(next - at);
    lastEnd = next;
  }
}
