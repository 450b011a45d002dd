// Replays the records that follow the checkpoint, in order, up to the first that is missing or torn.
// Only the last can be torn, since each is flushed before the next is written.
import { blockBytes } from '../layout/disk.js';
import type { Link, Verifier } from '../layout/link.js';
import { crc32c } from '../native/addon.js';
import type { Anchor } from './anchor.js';
import type { Engine } from './engine.js';
import { LogProbe, newerFirst, type FoundRecord } from './log-probe.js';
import {
  decodeHeader,
  decodeMetadata,
  headersBytes,
  overflowOffsets,
  recordBytesOf,
  type RecordHeader,
} from './record.js';

/** Returns how many acknowledged records, at least, could not be replayed. */
export async function replayLogs(engine: Engine, anchor: Anchor): Promise<number> {
  const { chain, envelopes, committer } = engine;
  const { head } = chain;
  const current = ({ sequence, epoch }: RecordHeader): boolean =>
    sequence > anchor.sequence && (sequence < anchor.epochStart ? epoch < anchor.epoch : epoch === anchor.epoch);

  const records = new Map<number, FoundRecord>();
  let highest = 0;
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
    noteHeaders(await probe.strays(false));
  }
  noteHeaders((await latest?.probe.strays(true)) ?? []);

  const lastAcknowledged = Math.max(highest - 1, anchor.epochStart - 1);
  for (let record; (record = records.get(committer.sequence + 1));) {
    if (record.header.previousMac !== committer.lastMac || record.metadata === undefined) break;
    if (record.header.sequence > lastAcknowledged && !(await reconcile(engine, head, record))) break;
    apply(engine, record, record.metadata);
  }
  return Math.max(0, lastAcknowledged - committer.sequence);
}

/** Checks that the last record's data arrived, and completes any copy of it that did not. */
async function reconcile({ envelopes }: Engine, link: Link, { header, offset }: FoundRecord): Promise<boolean> {
  const recover = async (offsets: number[], bytes: number, verify: Verifier): Promise<boolean> => {
    const within = offsets.map((at) => offset + at);
    return bytes === 0 || (await link.recover(within, bytes, verify, { priority: 'caller' })) !== undefined;
  };
  const { dataBytes, overflowBytes } = header;
  if (!(await recover([headersBytes], dataBytes, (data) => crc32c(data, 0, dataBytes) === header.dataChecksum)))
    return false;
  await recover(
    overflowOffsets(dataBytes, overflowBytes),
    overflowBytes,
    (it) => envelopes.mac(it) === header.overflowMac,
  );
  await recover([0, blockBytes], blockBytes, (block) => decodeHeader(block, envelopes)?.mac === header.mac);
  return true;
}

function apply(engine: Engine, { header, log, offset }: FoundRecord, packed: string): void {
  const { index, usage, committer, chain, segments } = engine;
  const metadata = decodeMetadata(packed);
  for (const [key, value] of metadata.entries) index.recent.set(key, value);
  for (const area of metadata.usage) usage.replay(area, segments.opened);
  log.cursor = Math.max(log.cursor, offset + recordBytesOf(header) - log.start);
  usage.touchPage(chain.head, log.area);
  engine.nextId = Math.max(engine.nextId, header.nextId);
  committer.sequence = header.sequence;
  committer.lastMac = header.mac;
  committer.replay.bytes += recordBytesOf(header);
  committer.replay.metadataBytes += packed.length;
}
