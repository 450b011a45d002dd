// A second copy of the headers of the parity log, far from the first. Without a header all that follows it is lost, and
// with it a dead disk. The log's own two lie side by side, so that a sync costs one seek; these follow at each anchor.
import { Packer, Unpacker, type Bytes } from '../base/packing.js';
import { blockBytes } from '../disk/disk.js';
import { envelopeBytes, lengthOfEnvelope, type Envelopes } from '../format/envelope.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import type { ParityMap } from './map.js';

const magic = 'DZph';
const macBytes = 16;
/** What the envelope and the fields leave of a block. */
const partBytes = blockBytes - 96;
const maxWriteBytes = 1 << 20;
/** It does without, rather than take the slots that parity needs to go on. */
const leftShare = 1 / 3;

/** Where a block of a chain lies, and the MAC of the one before it. */
export interface Tip {
  readonly offset: number;
  readonly previousMac: Bytes;
}

export const firstTip = ({ host }: Chain, offset: number): Tip => ({
  offset,
  previousMac: host.randomBytes(macBytes).toString('latin1'),
});

export class Echo {
  /** Undefined while it has no room. */
  private tip: Tip | undefined;
  private unwritten: Bytes = '';

  constructor(
    private readonly chain: Chain,
    private readonly link: Link,
    private readonly envelopes: Envelopes,
    private readonly map: ParityMap,
    private readonly logSlots: readonly number[],
    readonly slots: number[],
  ) {}

  /** Begins a new chain. The caller frees the slots of the old one. */
  begin(): Tip | undefined {
    this.unwritten = '';
    const offset = this.openSlot();
    return (this.tip = offset === undefined ? undefined : firstTip(this.chain, offset));
  }

  /** The envelope of an entry that is durable. */
  note(header: Bytes): void {
    if (this.tip) this.unwritten += header;
  }

  /** Does not flush. Call it in the log's turn. */
  async write(): Promise<void> {
    const { plan } = this.map;
    while (this.tip && this.unwritten !== '') {
      const { offset } = this.tip;
      const slotEnd = plan.startOf(plan.slotAt(offset) + 1);
      const bytes = Math.min(
        maxWriteBytes,
        slotEnd - offset,
        Math.ceil(this.unwritten.length / partBytes) * blockBytes,
      );
      await this.chain.buffers.lend(bytes, (blocks) => {
        for (let at = 0; at < bytes; at += blockBytes) {
          const end = offset + at + blockBytes;
          this.seal(blocks.subarray(at, at + blockBytes), end < slotEnd ? end : this.openSlot());
        }
        return this.link.write(offset, blocks, 'caller');
      });
    }
  }

  private seal(block: Buffer, next: number | undefined): void {
    const body = new Packer().bytes(this.tip!.previousMac).uint(next ?? 0);
    const previousMac = this.envelopes.seal(magic, body.bytes(this.unwritten.slice(0, partBytes)).take(), block);
    this.unwritten = next === undefined ? '' : this.unwritten.slice(partBytes);
    this.tip = next === undefined ? undefined : { offset: next, previousMac };
  }

  private openSlot(): number | undefined {
    const { slots, plan } = this.map;
    if (slots.freeCount <= leftShare * plan.reserveSlots) return undefined;
    const across = slots.across(this.logSlots.at(-1) ?? 0);
    const slot = slots.findApart(this.logSlots, this.slots.at(-1) ?? across);
    if (slot === undefined) return undefined;
    slots.use(slot, 1);
    this.slots.push(slot);
    return plan.startOf(slot);
  }
}

/** The headers from the root's on, in order, as far as they can be read; and the blocks that they lie in. */
export async function readEcho(
  first: Tip | undefined,
  blockAt: (offset: number) => Promise<Buffer | undefined>,
  envelopes: Envelopes,
): Promise<{ headers: Buffer[]; offsets: number[] }> {
  const [parts, offsets]: [Buffer[], number[]] = [[], []];
  for (let tip = first; tip && tip.offset > 0;) {
    const block = await blockAt(tip.offset);
    const opened = block && envelopes.open(magic, block);
    const from = new Unpacker(opened?.body ?? '', 'The log of the parity disk');
    if (!opened || from.bytes() !== tip.previousMac) break;
    offsets.push(tip.offset);
    tip = { offset: from.uint(), previousMac: opened.mac };
    parts.push(Buffer.from(from.bytes(), 'latin1'));
  }
  const headers: Buffer[] = [];
  for (let rest = Buffer.concat(parts); rest.length >= envelopeBytes; rest = rest.subarray(lengthOfEnvelope(rest)))
    headers.push(rest.subarray(0, lengthOfEnvelope(rest)));
  return { headers, offsets };
}
