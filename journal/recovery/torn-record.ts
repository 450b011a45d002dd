// Decides whether the last record, which nothing vouches for, was written whole.
// A crash leaves sectors old or new but readable, so one that cannot be read is no sign of a torn write.
import { blockBytes } from '../../layout/disk/disk.js';
import type { Envelopes } from '../../layout/format/envelope.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Link, Verifier } from '../../layout/pool/link.js';
import { crc32c } from '../../native/addon.js';
import type { BlobReader } from '../data/blob-reader.js';
import { chunksOf, showsNoTear } from '../format/blob-check.js';
import type { Blob } from '../format/blob.js';
import { headerCopies, overflowCopies } from '../format/copies.js';
import { extentsOfEntry, wholeOf } from '../format/extent.js';
import { decodeHeader, decodeMetadata, decodeOverflow, headersBytes } from '../format/record.js';
import type { FoundRecord } from './log-probe.js';

const intent = { priority: 'caller', mayDiffer: true } as const;

/** Returns false for a torn record. Of a whole one, it completes any copy that did not arrive. */
export async function reconcile(
  chain: Chain,
  envelopes: Envelopes,
  blobs: BlobReader,
  record: FoundRecord,
  mayBeAcknowledged: boolean,
): Promise<boolean> {
  const link = chain.head;
  const { header, offset } = record;
  const { dataBytes, overflowBytes } = header;
  const recover = async (offsets: number[], bytes: number, verify: Verifier): Promise<boolean> => {
    const within = offsets.map((at) => offset + at);
    return bytes === 0 || (await link.recover(within, bytes, verify, intent)) !== undefined;
  };
  if (!(await recover([headersBytes], dataBytes, (data) => crc32c(data, 0, dataBytes) === header.dataChecksum))) {
    if (!mayBeAcknowledged || !(await readablePartIsWhole(chain, record))) return false;
    for (const blob of blobsIn(record)) await blobs.salvage(blob, chunksOf(wholeOf(blob, false)), intent, true);
    // A side that could not be mended from its failing partner would be left as the only, torn, copy.
    if (chain.writable && link.sides > 1 && !(await readablePartIsWhole(chain, record, 'every'))) return false;
  }
  const overflows = overflowCopies(0, header);
  // The copy that the probe saw may fail to read now. If only bad ones are left, the record never arrived whole.
  const complete = async (offsets: number[], bytes: number, verify: Verifier): Promise<boolean> => {
    let sawCopy = false;
    const noteAndVerify: Verifier = (copy) => {
      sawCopy = true;
      return verify(copy);
    };
    return (await recover(offsets, bytes, noteAndVerify)) || !sawCopy;
  };
  return (
    (await complete(overflows, overflowBytes, (it) => decodeOverflow(it, header, envelopes) !== undefined)) &&
    complete(headerCopies(0), blockBytes, (block) => decodeHeader(block, envelopes)?.mac === header.mac)
  );
}

function blobsIn({ header, metadata }: FoundRecord): Blob[] {
  const start = header.address + headersBytes;
  return [...decodeMetadata(metadata ?? '').entries]
    .flatMap(([key, value]) => (value === null ? [] : extentsOfEntry({ key, value }).map(({ blob }) => blob)))
    .filter(({ address }) => address >= start && address < start + header.dataBytes);
}

async function readablePartIsWhole(chain: Chain, record: FoundRecord, on: 'some' | 'every' = 'some'): Promise<boolean> {
  const { head: link, cipher } = chain;
  const { header, offset } = record;
  const start = header.address + headersBytes;
  const sides: Blocks[] = [];
  for (let side = 0; side < link.sides; side++) {
    sides.push(await readBlocks(link, offset + headersBytes, header.dataBytes, side));
  }
  // A side that has every block is the better witness.
  const complete = sides.filter((blocks) => blocks.every((block) => block !== undefined));
  return (complete.length > 0 ? complete : sides)[on]((blocks) =>
    blobsIn(record).every((blob) =>
      showsNoTear(blob, cipher, (address, bytes) => bytesIn(blocks, address - start, bytes)),
    ),
  );
}

/** Undefined for a block that cannot be read. */
type Blocks = (Buffer | undefined)[];

async function readBlocks(link: Link, offset: number, bytes: number, side: number): Promise<Blocks> {
  const all = await link.readBytes(offset, bytes, { ...intent, side });
  const blocks: Blocks = [];
  for (let at = 0; at < bytes; at += blockBytes) {
    blocks.push(
      all?.subarray(at, at + blockBytes) ?? (await link.readPatiently(offset + at, blockBytes, { ...intent, side })),
    );
  }
  return blocks;
}

function bytesIn(blocks: Blocks, at: number, bytes: number): Buffer | undefined {
  const parts = blocks.slice(Math.floor(at / blockBytes), Math.ceil((at + bytes) / blockBytes));
  if (!parts.every((part) => part !== undefined)) return undefined;
  return Buffer.concat(parts, (at % blockBytes) + bytes).subarray(at % blockBytes);
}
