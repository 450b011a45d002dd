// Replays the records that follow the checkpoint, in order, up to the first that is missing or torn.
// Only the last can be torn, since each is flushed before the next is written.
import type { Anchor } from '../format/anchor.js';
import type { Engine } from '../engine.js';
import { reconcile } from './torn-record.js';
import { LogProbe, newerFirst, type FoundRecord } from './log-probe.js';
import { decodeMetadata, recordBytesOf, type RecordHeader } from '../format/record.js';

export const follows = ({ sequence, epoch }: RecordHeader, anchor: Anchor): boolean =>
  sequence > anchor.sequence && (sequence < anchor.epochStart ? epoch < anchor.epoch : epoch === anchor.epoch);

/** Returns how many acknowledged records, at least, could not be replayed. */
export async function replayLogs(engine: Engine, anchor: Anchor): Promise<number> {
  const { chain, envelopes, committer } = engine;
  const { head } = chain;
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
    if (probe.blind) blind.push(probe);
    noteHeaders(await probe.strays(await probe.endsInDamage()));
  }
  noteHeaders((await latest?.probe.strays(true)) ?? []);

  const lastAcknowledged = Math.max(highest - 1, anchor.epochStart - 1);
  for (let record; (record = records.get(committer.sequence + 1));) {
    if (record.header.previousMac !== committer.lastMac || record.metadata === undefined) break;
    if (record.header.sequence > lastAcknowledged && !(await reconcile(engine, head, record))) break;
    apply(engine, record, record.metadata);
  }
  if (engine.options.acceptLoss && chain.writable) for (const probe of blind) await probe.blankEnd(chain.buffers);
  // What could not be read may have been the next record.
  return Math.max(blind.length, lastAcknowledged - committer.sequence);
}

function apply(engine: Engine, { header, log, offset }: FoundRecord, packed: string): void {
  const { index, usage, committer, chain, segments } = engine;
  const metadata = decodeMetadata(packed);
  for (const [key, value] of metadata.entries) index.recent.set(key, value);
  for (const area of metadata.usage) {
    usage.replay(area, segments.opened);
    chain.link(area.link)?.noteReplayed(area.area);
  }
  chain.head.noteReplayed(log.area);
  log.cursor = Math.max(log.cursor, offset + recordBytesOf(header) - log.start);
  usage.touchPage(chain.head, log.area);
  engine.nextId = Math.max(engine.nextId, header.nextId);
  committer.sequence = header.sequence;
  committer.lastMac = header.mac;
  committer.replay.bytes += recordBytesOf(header);
  committer.replay.metadataBytes += packed.length;
}
