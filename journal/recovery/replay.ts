// Replays the records that follow the checkpoint, in order, up to the first that is missing or torn, which gives a
// prefix of the ended ARUs (invariant 1). Only the last can be torn, since each is flushed before the next is written.
import type { DiskArray } from '../../layout/array/disk-array.js';
import { blockBytes, ceilToBlock, floorToBlock } from '../../layout/disk/disk.js';
import type { Anchor } from '../../layout/format/anchor.js';
import type { Envelopes } from '../../layout/format/envelope.js';
import { linkNumberOf, offsetOf } from '../../layout/format/geometry.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Position } from '../commit/position.js';
import type { BlobReader } from '../data/blob-reader.js';
import { chunksOf } from '../format/blob-check.js';
import { extentsOfEntry } from '../format/extent.js';
import { decodeMetadata, recordBytesOf, type Metadata, type RecordHeader } from '../format/record.js';
import type { CommittedIndex } from '../index/committed-index.js';
import type { LogTable } from '../space/log-table.js';
import type { Usage } from '../space/usage.js';
import { LogProbe, newerFirst, type FoundRecord } from './log-probe.js';
import { reconcile } from './torn-record.js';

export const follows = ({ sequence, epoch }: RecordHeader, anchor: Anchor): boolean =>
  sequence > anchor.sequence && (sequence < anchor.epochStart ? epoch < anchor.epoch : epoch === anchor.epoch);

async function findRecords(array: DiskArray, envelopes: Envelopes, anchor: Anchor) {
  const { head } = array.chain;
  const current = (header: RecordHeader): boolean => follows(header, anchor);

  const records = new Map<number, FoundRecord>();
  let highest = 0;
  const blind: LogProbe[] = [];
  let latest: { probe: LogProbe; sequence: number } | undefined;
  const noteHeaders = (headers: RecordHeader[]): void => {
    for (const { sequence, epoch } of headers) if (epoch === anchor.epoch) highest = Math.max(highest, sequence);
  };
  for (const log of head.areas.logs) {
    const probe = new LogProbe(head, log, envelopes, current);
    for (const record of await probe.records()) {
      const { sequence } = record.header;
      const rival = records.get(sequence);
      if (!rival || newerFirst(record.header, rival.header) < 0) records.set(sequence, record);
      if (sequence > (latest?.sequence ?? 0)) latest = { probe, sequence };
      noteHeaders([record.header]);
    }
    if (probe.blindSpots.some((offset) => !array.lacksRecord(offset, blockBytes))) blind.push(probe);
    noteHeaders(await probe.strays(await probe.endsInDamage()));
  }
  noteHeaders((await latest?.probe.strays(true)) ?? []);

  return { records, blind, lastAcknowledged: Math.max(highest - 1, anchor.epochStart - 1) };
}

export class Replay {
  /** The numbers of those to which the records have added data. */
  readonly links = new Set<number>();

  constructor(
    private readonly chain: Chain,
    private readonly index: CommittedIndex,
    private readonly usage: Usage,
    private readonly logs: LogTable,
    private readonly position: Position,
    private readonly blobs: BlobReader,
    private readonly array: DiskArray,
  ) {}

  /** Returns how many acknowledged records, at least, could not be replayed. `born` is the age of new segments. */
  async run(anchor: Anchor, envelopes: Envelopes, born: number, acceptLoss: boolean): Promise<number> {
    const { chain, position } = this;
    const { records, blind, lastAcknowledged } = await findRecords(this.array, envelopes, anchor);
    for (let record; (record = records.get(position.sequence + 1));) {
      if (record.header.previousMac !== position.lastMac || record.metadata === undefined) break;
      if (record.header.sequence > lastAcknowledged && !(await this.makeWhole(record, envelopes))) break;
      const metadata = this.apply(record, record.metadata, born);
      if (record.header.sequence <= lastAcknowledged) this.noteAcknowledged(record, metadata);
    }
    if (acceptLoss && chain.writable) for (const probe of blind) await probe.blankEnd(chain.buffers);
    // What could not be read may have been the next record.
    return Math.max(blind.length, lastAcknowledged - position.sequence);
  }

  /** For a record that no later one vouches for. False if it must be given up. */
  private async makeWhole(record: FoundRecord, envelopes: Envelopes): Promise<boolean> {
    const { chain, blobs, array } = this;
    const [{ offset }, bytes] = [record, recordBytesOf(record.header)];
    if (!chain.writable) chain.head.repairer.unmended.push({ start: offset, end: offset + bytes });
    if (!(await reconcile(chain, envelopes, blobs, record, !array.lacksRecord(offset, bytes)))) return false;
    return !chain.writable || array.completeRecord(offset, bytes);
  }

  private apply({ header, log, offset }: FoundRecord, packed: string, born: number): Metadata {
    const { index, usage, logs, chain } = this;
    const metadata = decodeMetadata(packed);
    for (const [key, value] of metadata.entries) index.recent.set(key, value);
    for (const area of metadata.usage) {
      const liveBytes = (): number => chain.link(area.link)?.areas.live[area.area] ?? 0;
      const before = liveBytes();
      usage.replay(area, born, logs);
      if (liveBytes() > before) this.links.add(area.link);
      chain.link(area.link)?.noteReplayed(area.area);
    }
    chain.head.noteReplayed(log.area);
    logs.resumeAt(log, offset + recordBytesOf(header) - log.start);
    usage.touchPage(chain.head, log.area);
    this.position.pass(header, packed.length);
    return metadata;
  }

  /** A landing link lies outside parity, so there it is the data that has moved to the hard disks that counts. */
  private noteAcknowledged({ header, offset }: FoundRecord, { entries }: Metadata): void {
    const { chain, array } = this;
    array.noteAcknowledged(chain.head, offset, recordBytesOf(header));
    for (const [key, value] of chain.landing && chain.escorts.length > 0 ? entries : []) {
      for (const { address, bytes } of value === null ? [] : extentsOfEntry({ key, value }).map(chunksOf)) {
        const link = chain.link(linkNumberOf(address));
        const [start, end] = [floorToBlock(offsetOf(address)), ceilToBlock(offsetOf(address) + bytes)];
        if (link) array.noteAcknowledged(link, start, end - start);
      }
    }
  }
}
