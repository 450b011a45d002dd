// Makes changes to the map durable, and plain copies with them: one batch at a time, shared by all who wait.
// Invariant 2 holds here too: whatever a batch refers to, on any disk, is flushed before the batch is written.
import { blockBytes } from '../disk/disk.js';
import { allDone } from '../disk/drive.js';
import { lengthOfEnvelope, type Envelopes } from '../format/envelope.js';
import { hasFeature, Feature } from '../format/features.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import { Echo, firstTip, type Tip } from './echo.js';
import {
  changesPerEntry,
  encodeEntry,
  encodeRoot,
  entryHeadersBytes,
  maxCopiesPerEntry,
  type LogCounts,
} from './log-format.js';
import { ParityMap, type Copy } from './map.js';

/** The whole map is written anew once replay would read this much, or so many times what that took last. */
const replayBytes = 64 << 20;
const replayPerMapByte = 8;

/** What the log needs of the parity that it serves, as each batch begins. */
export interface BatchSource {
  /** The copies to make. They are read at once. */
  takeCopies(): { key: number; start: number; data: Buffer }[];
  /** Returns the flushes that the changes so far depend on, and what to call once they are durable. */
  prepare(): { flushed: Promise<void>; done(): void };
  /** Asked after those flushes, since one of them may cost a disk. */
  state(): ParityMap['state'];
  writePage(page: number): Promise<void>;
}

interface Draft {
  readonly offset: number;
  readonly copies: Copy[];
  readonly buffer: Buffer;
  bytes: number;
}

export class ParityLog {
  private tip: Tip | undefined;
  private writtenBytes = 0;
  private wholeMapBytes = 0;
  private queue: Promise<void> = Promise.resolve();
  private next: Promise<void> | undefined;
  private paging: Promise<void> | undefined;
  private readonly echo: Echo;

  constructor(
    private readonly chain: Chain,
    private readonly link: Link,
    private readonly envelopes: Envelopes,
    private readonly map: ParityMap,
    private readonly source: BatchSource,
    private counts: LogCounts,
    /** Those that replay would read, in order. */
    readonly slots: number[],
    echoSlots: number[],
  ) {
    this.echo = new Echo(chain, link, envelopes, map, slots, echoSlots);
  }

  /** Those that are durable. Anchors keep the count, by which a mount tells damage from the log's end. */
  get batches(): number {
    return this.counts.batches;
  }

  /** The batches that have been asked for. A failure stays, since the log cannot go on past it. */
  get underWay(): Promise<void> {
    return this.queue;
  }

  /** What the whole map took when it was last written. */
  get slotsOfMap(): number {
    return Math.ceil(this.wholeMapBytes / this.map.plan.unitBytes);
  }

  /** Those that a restart would win back from the echo. */
  get surplusEchoSlots(): number {
    return Math.max(0, this.echo.slots.length - this.slotsOfMap);
  }

  /** Gives the durable batches their far copies, which the next flush of the disk makes safe. */
  writeEcho(): Promise<void> {
    return this.inTurn(() => this.echo.write());
  }

  /** Settles once all that has changed so far is durable. */
  sync(): Promise<void> {
    return (this.next ??= this.inTurn(async () => {
      this.next = undefined;
      await this.writeBatch(false);
      if (this.writtenBytes > Math.max(replayBytes, replayPerMapByte * this.wholeMapBytes))
        this.chain.unawaited(this.restart());
    }));
  }

  /** The pages that would make a restart short again. */
  get duePages(): number[] {
    const { chain, map } = this;
    return hasFeature(chain.pool.features, Feature.pagedMap) ? map.pages.due(map.shares.size) : [];
  }

  /** Syncs go on meanwhile. */
  async writePages(pages = this.duePages): Promise<void> {
    while (this.paging) await this.paging;
    const write = async (): Promise<void> => {
      for (const page of pages) await this.source.writePage(page);
      await this.restart();
    };
    await (this.paging = write().finally(() => (this.paging = undefined)));
  }

  /** Writes all of the map anew. */
  renew(): Promise<void> {
    return this.writePages([...new Set([...this.map.pages.stored.keys(), ...this.duePages])]);
  }

  /** Writes all that the pages lack, and frees the log before it. A mount's first call begins a new chain, in a free slot. */
  restart(): Promise<void> {
    this.writtenBytes = 0;
    return this.inTurn(async () => {
      const { map, link, chain } = this;
      const old = this.slots.splice(0, this.slots.length - (this.tip ? 1 : 0));
      old.push(...this.echo.slots.splice(0), ...map.pages.retired.splice(0));
      this.tip ??= firstTip(chain, this.openSlot());
      this.counts = { ...this.counts, revision: this.counts.revision + 1 };
      const root = { ...this.counts, ...this.tip, echo: this.echo.begin() };
      this.wholeMapBytes = await this.writeBatch(true);
      await this.echo.write();
      await chain.buffers.lend(blockBytes, async (block) => {
        encodeRoot(root, block, this.envelopes);
        for (const offset of map.plan.roots) await link.write(offset, block, 'commit');
      });
      for (const slot of old) map.slots.use(slot, -1);
      // No change that waits for a batch concerns what only the log has used.
      await this.writeBatch(false);
    });
  }

  /** The most slots that so many copies can take. */
  slotsFor(bytes: number, count: number): number {
    const room = this.map.plan.unitBytes - 2 * entryHeadersBytes;
    return Math.ceil((bytes + entryHeadersBytes * Math.ceil(count / maxCopiesPerEntry)) / room);
  }

  private inTurn(work: () => Promise<void>): Promise<void> {
    return (this.queue = this.queue.then(work));
  }

  private async writeBatch(isWholeMap: boolean): Promise<number> {
    const { map, chain, source } = this;
    chain.throwIfFailed();
    let changes = isWholeMap ? map.takeAll() : map.takeChanges();
    const free = map.slots.prepareToFree();
    const { flushed, done } = source.prepare();
    flushed.catch(() => {});
    const drafts = isWholeMap ? [] : this.draftCopies();
    await flushed;
    const state = source.state();
    changes += ParityMap.encodeState(state);
    while (drafts.length * changesPerEntry < changes.length) drafts.push(this.draft(this.endOf(drafts.at(-1)), 0));
    const end = this.endOf(drafts.at(-1));
    let { previousMac } = this.tip!;
    const writes = drafts.map(({ offset, copies, buffer, bytes }, nth) => {
      const part = changes.slice(nth * changesPerEntry, (nth + 1) * changesPerEntry);
      const entry = {
        offset,
        next: drafts.at(nth + 1)?.offset ?? end,
        isLast: nth === drafts.length - 1,
        copies,
        changes: part,
      };
      previousMac = encodeEntry(entry, previousMac, buffer.subarray(0, bytes), this.envelopes);
      return this.link.write(offset, buffer.subarray(0, bytes), entry.isLast ? 'commit' : 'caller');
    });
    await allDone(writes);
    // A commit brings its own flush, but may have got ahead of the others. Where it has not, this one does no I/O.
    if (drafts.length > 1) await this.link.flush('commit');
    for (const { buffer } of drafts) {
      this.echo.note(buffer.toString('latin1', 0, lengthOfEnvelope(buffer)));
      chain.buffers.give(buffer);
    }
    this.tip = { offset: end, previousMac };
    this.counts = { ...this.counts, batches: this.batches + 1 };
    map.state = state;
    free();
    done();
    const bytes = drafts.reduce((sum, draft) => sum + draft.bytes, 0);
    if (!isWholeMap) this.writtenBytes += bytes;
    return bytes;
  }

  private draftCopies(): Draft[] {
    const { map } = this;
    const drafts: Draft[] = [];
    const copies = this.source.takeCopies();
    let leftBytes = copies.reduce((sum, { data }) => sum + data.length, 0);
    for (const { key, start, data } of copies) {
      for (let done = 0; done < data.length;) {
        let draft = drafts.at(-1);
        if (!draft || this.roomAt(draft.offset + draft.bytes - 1) === 1 || draft.copies.length === maxCopiesPerEntry) {
          drafts.push((draft = this.draft(this.endOf(draft), leftBytes)));
        }
        const at = draft.offset + draft.bytes;
        const bytes = data.copy(draft.buffer, draft.bytes, done, Math.min(data.length, done + this.roomAt(at)));
        const copy = { key, start: start + done, end: start + done + bytes, at };
        draft.copies.push(copy);
        map.addCopy(copy);
        draft.bytes += bytes;
        done += bytes;
        leftBytes -= bytes;
      }
    }
    return drafts;
  }

  private draft(offset: number, dataBytes: number): Draft {
    const buffer = this.chain.buffers.take(Math.min(this.roomAt(offset), entryHeadersBytes + dataBytes));
    return { offset, copies: [], buffer, bytes: entryHeadersBytes };
  }

  /** Where the entry after a finished draft lies. Call it once for each. */
  private endOf(draft: Draft | undefined): number {
    if (!draft) return this.tip!.offset;
    const end = draft.offset + draft.bytes;
    return this.roomAt(end - 1) - 1 > entryHeadersBytes ? end : this.openSlot();
  }

  private roomAt(offset: number): number {
    const { plan } = this.map;
    return plan.startOf(plan.slotAt(offset) + 1) - offset;
  }

  private openSlot(): number {
    const slot = this.map.slots.takeApart(this.echo.slots);
    this.slots.push(slot);
    return this.map.plan.startOf(slot);
  }
}
