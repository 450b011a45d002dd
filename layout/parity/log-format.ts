// The parity disk's log as it is stored. An entry is a header block, the same again, and plain copies. The entries of
// a batch count together or not at all. A root names the batch that holds the whole map, where replay begins.
import { crc32c } from '../../native/addon.js';
import { DozeError } from '../base/errors.js';
import { Packer, Unpacker, type Bytes } from '../base/packing.js';
import { bytesIn } from '../base/spans.js';
import { blockBytes } from '../disk/disk.js';
import type { Envelopes } from '../format/envelope.js';
import type { Link } from '../pool/link.js';
import { readEcho, type Tip } from './echo.js';
import { ParityMap, type Copy } from './map.js';
import { readPages } from './page-io.js';
import { ParityPlan } from './plan.js';

const magic = { root: 'DZpr', entry: 'DZpe' };
const what = 'The log of the parity disk';
export const entryHeadersBytes = 2 * blockBytes;
export const maxCopiesPerEntry = 32;
/** What the envelope, the fields and the list of copies leave of a header. */
export const changesPerEntry = blockBytes - 128 - 20 * maxCopiesPerEntry;
const windowBytes = 1 << 20;

export interface Root extends Tip {
  /** The generation in which this parity was begun. */
  readonly since: number;
  readonly revision: number;
  /** Those that came before its first entry, since this parity was begun. */
  readonly batches: number;
  /** Where the far copies of the headers begin. */
  readonly echo: Tip | undefined;
}

export interface LogEntry {
  readonly offset: number;
  readonly next: number;
  readonly isLast: boolean;
  readonly copies: readonly Copy[];
  readonly changes: Bytes;
}

export function encodeRoot(root: Root, into: Buffer, envelopes: Envelopes): void {
  const to = new Packer().uint(root.since).uint(root.revision).uint(root.batches);
  for (const tip of [root, root.echo]) if (tip) to.uint(tip.offset).bytes(tip.previousMac);
  envelopes.seal(magic.root, to.take(), into);
}

function decodeRoot(block: Buffer, envelopes: Envelopes): Root | undefined {
  const body = envelopes.open(magic.root, block)?.body;
  if (body === undefined) return undefined;
  const from = new Unpacker(body, what);
  return {
    since: from.uint(),
    revision: from.uint(),
    batches: from.uint(),
    offset: from.uint(),
    previousMac: from.bytes(),
    echo: from.done ? undefined : { offset: from.uint(), previousMac: from.bytes() },
  };
}

/** Completes an entry whose copies are in place, and returns its MAC. */
export function encodeEntry(entry: LogEntry, previousMac: Bytes, into: Buffer, envelopes: Envelopes): Bytes {
  const to = new Packer().uint(entry.offset).bytes(previousMac).uint(entry.next).uint(Number(entry.isLast));
  to.uint(crc32c(into, entryHeadersBytes, into.length));
  to.list(entry.copies, ({ key, start, end }) =>
    to
      .uint(key)
      .uint(start / blockBytes)
      .uint((end - start) / blockBytes),
  );
  const mac = envelopes.seal(magic.entry, to.bytes(entry.changes).take(), into.subarray(0, blockBytes));
  into.copy(into, blockBytes, 0, blockBytes);
  return mac;
}

type FoundEntry = LogEntry & { readonly mac: Bytes; readonly checksum: number };

function decodeEntry(block: Buffer, { offset, previousMac }: Tip, envelopes: Envelopes): FoundEntry | undefined {
  const opened = envelopes.open(magic.entry, block);
  const from = new Unpacker(opened?.body ?? '', what);
  if (!opened || from.uint() !== offset || from.bytes() !== previousMac) return undefined;
  const fields = { offset, mac: opened.mac, next: from.uint(), isLast: from.uint(1) === 1, checksum: from.uint() };
  let at = offset + entryHeadersBytes;
  const copies = from.list(() => {
    const [key, start, bytes] = [from.uint(), from.uint() * blockBytes, from.uint() * blockBytes];
    return { key, start, end: start + bytes, at: (at += bytes) - bytes };
  });
  return { ...fields, copies, changes: from.bytes() };
}

/** How far a log has come: its newest root, and all its batches. */
export type LogCounts = Omit<Root, keyof Tip | 'echo'>;

export interface StoredParity {
  readonly counts: LogCounts;
  readonly map: ParityMap;
  /** Those that the log lies in. Each has one use for that. */
  readonly logSlots: number[];
  readonly echoSlots: number[];
  /** The whole map is not there; or the place after the last entry cannot be read, and may hold more. */
  readonly damage?: 'no map' | 'end';
}

/** Undefined if the disk has no parity, or one that has missed writes. Throws if it cannot be read. */
export async function readParity(link: Link, voidAt: number, envelopes: Envelopes): Promise<StoredParity | undefined> {
  const plan = new ParityPlan(link.geometry);
  const intent = { priority: 'caller' } as const;
  let window: { start: number; bytes?: Buffer } = { start: Infinity };
  const blockAt = async (offset: number): Promise<Buffer | undefined> => {
    if (offset < window.start || offset >= window.start + windowBytes) {
      window = {
        start: offset,
        bytes: await link.readBytes(offset, Math.min(windowBytes, link.geometry.linkBytes - offset), intent),
      };
    }
    return (
      window.bytes?.subarray(offset - window.start).subarray(0, blockBytes) ??
      link.readPatiently(offset, blockBytes, intent)
    );
  };
  const unreadable = new DozeError('EIO', `${link.name}, the parity disk, cannot be read`);
  const readable = async (offsets: number[]): Promise<Buffer[]> => {
    const blocks: Buffer[] = [];
    for (const offset of offsets) blocks.push(...[await blockAt(offset)].filter((block) => block !== undefined));
    return blocks;
  };
  const isWhole = async ({ offset, copies, checksum }: FoundEntry): Promise<boolean> => {
    const data =
      copies.length === 0 ? undefined : await link.readPatiently(offset + entryHeadersBytes, bytesIn(copies), intent);
    // A crash leaves sectors old or new, but readable.
    return !data || crc32c(data, 0, data.length) === checksum;
  };

  const rootBlocks = await readable(plan.roots);
  if (rootBlocks.length === 0) throw unreadable;
  const roots = rootBlocks.flatMap((block) => decodeRoot(block, envelopes) ?? []);
  const root = roots.sort((a, b) => b.since - a.since || b.revision - a.revision).at(0);
  if (!root || root.since <= voidAt) return undefined;
  const map = new ParityMap(plan);
  const logSlots = new Set<number>();
  let hasPages: boolean | undefined;
  const apply = async (batch: FoundEntry[], torn: FoundEntry[]): Promise<void> => {
    const changes = batch.map((entry) => entry.changes).join('');
    if (batch.length > 0) hasPages ??= await readPages(link, map, map.pagesIn(changes));
    if (hasPages === false) return;
    for (const { offset } of batch) logSlots.add(plan.slotAt(offset));
    map.replay(changes);
    for (const entry of batch) if (!torn.includes(entry)) for (const copy of entry.copies) map.addCopy(copy);
  };
  let [last, open]: FoundEntry[][] = [[], []];
  let { batches } = root;
  let readingEcho: ReturnType<typeof readEcho> | undefined;
  const echo = () => (readingEcho ??= readEcho(root.echo, blockAt, envelopes));
  let damage: StoredParity['damage'];
  for (let tip: Tip = root, nth = 0; ; nth++) {
    const own = await readable([tip.offset, tip.offset + blockBytes]);
    let entry: FoundEntry | undefined;
    for (const header of own) entry ??= decodeEntry(header, tip, envelopes);
    const far = entry ? undefined : (await echo()).headers.at(nth);
    if (far) entry = decodeEntry(far, tip, envelopes);
    // A root is written after its map.
    if (!entry) damage = batches === root.batches ? 'no map' : own.length === 0 ? 'end' : undefined;
    if (!entry && own.length === 0 && (damage === 'no map' || !(await link.columns[0].answers()))) throw unreadable;
    if (!entry) break;
    // One batch is in flight at a time, so this proves that the last was whole.
    if (open.push(entry) === 1) await apply(last.splice(0), []);
    if (entry.isLast) [last, open, batches] = [open, [], batches + 1];
    tip = { offset: entry.next, previousMac: entry.mac };
  }
  const torn: FoundEntry[] = [];
  for (const entry of last) if (!(await isWhole(entry))) torn.push(entry);
  await apply(last, torn);
  if (hasPages === false && !(await link.columns[0].answers())) throw unreadable;
  const counts = { since: root.since, revision: root.revision, batches };
  if (hasPages === false)
    return {
      counts: { ...counts, batches: root.batches },
      map: new ParityMap(plan),
      logSlots: [],
      echoSlots: [],
      damage: 'no map',
    };
  const echoSlots = [...new Set((await echo()).offsets.map((offset) => plan.slotAt(offset)))];
  for (const slot of [...logSlots, ...echoSlots]) map.slots.use(slot, 1);
  // A mount flushes this disk before it writes, so what the log says is free is free for good.
  map.slots.prepareToFree()();
  return { counts, map, logSlots: [...logSlots], echoSlots, damage };
}
