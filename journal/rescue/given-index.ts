// The index, if the disks that a rescue is given can open the pool. It brings parity with it.
import { asFault } from '../../layout/base/errors.js';
import type { Host } from '../../layout/base/host.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Range } from '../../layout/base/spans.js';
import type { Disk } from '../../layout/disk/disk.js';
import type { Cipher } from '../../layout/format/cipher.js';
import { unlessFault } from '../api/attempt.js';
import { endOfKeys, keyAfter, overlap, type Id, type KeyRange } from '../api/keys.js';
import { maxListBytes, type Entry } from '../api/logical-disk.js';
import { needsLostDisk } from '../data/lost-data.js';
import type { FileRun } from '../format/catalogue.js';
import { decodePiece, extentKey } from '../format/extent.js';
import { runsOfPiece } from '../index/file-runs.js';
import type { Journal } from '../journal.js';
import { openJournal } from '../open.js';
import { rescueOptions } from './loose-disks.js';

const entriesPerStep = 1024;

export class GivenIndex {
  /** Of its checkpoint. */
  readonly generation: number;
  /** They are not tried again, as a read that fails may take seconds. */
  private readonly lostKeys: KeyRange[] = [];

  private constructor(readonly journal: Journal) {
    const { chain, spare, anchors } = journal.engine;
    this.generation = (chain.debts.has('spare') ? spare.note : undefined)?.generation ?? anchors.inForce.generation;
  }

  /** Closing its journal closes the disks. */
  static async open(disks: Disk[], key: Cipher | undefined, host: Host): Promise<GivenIndex | undefined> {
    const options = { ...rescueOptions(disks), key };
    const journal = await openJournal(disks, options, host).catch((error: unknown) => void asFault(error));
    return journal && new GivenIndex(journal);
  }

  /** It has every change that its disks know of. */
  get isLatest(): boolean {
    const { chain, lifecycle } = this.journal.engine;
    return !chain.debts.has('spare') && !chain.debts.has('old disk') && !lifecycle.damage;
  }

  /** Of file data that can be read. */
  get dataBytes(): number {
    return this.journal.engine.chain.links.reduce((sum, it) => sum + (it.isLost ? 0 : it.areas.dataBytes), 0);
  }

  /** In order. Where the index cannot be read, a run has no extent. */
  async runsOf(list: Id): Promise<FileRun[]> {
    const all: FileRun[] = [];
    const lose = (end: number): number => all.push({ start: all.at(-1)?.end ?? 0, end, extent: undefined });
    let followsLoss = false;
    for await (const entry of this.entriesOf({ from: extentKey(list, 0), to: extentKey(list, maxListBytes + 1) })) {
      const piece = entry && decodePiece(entry);
      if (piece && followsLoss && piece.start > (all.at(-1)?.end ?? 0)) lose(piece.start);
      followsLoss = !piece;
      if (!piece) continue;
      const runs = await unlessFault(() => runsOfPiece(this.journal.engine.index, piece));
      all.push(...(runs ?? [{ start: piece.start, end: piece.end, extent: undefined }]));
    }
    if (followsLoss) lose(maxListBytes);
    return all;
  }

  /** In order, with `undefined` for each stretch that lies under a lost node. */
  async *entriesOf({ from, to }: KeyRange): AsyncGenerator<Entry | undefined> {
    const { index } = this.journal.engine;
    for (let next = from; next < to;) {
      const lost = this.lostKeys.filter((it) => overlap(it, { from: next, to }));
      const around = lost.find((it) => it.from <= next);
      if (around) {
        next = around.to;
        yield undefined;
        continue;
      }
      let end = lost.reduce((least, it) => (it.from < least ? it.from : least), to);
      const scan = () => index.scan(next, end, entriesPerStep);
      let entries = await unlessFault(scan);
      if (!entries) {
        const nodeEnd = await this.endOfNodeAt(next);
        if (nodeEnd < end) end = nodeEnd;
        if (!(entries = await unlessFault(scan))) this.lostKeys.push({ from: next, to: nodeEnd });
      }
      if (entries) next = entries.length < entriesPerStep ? end : keyAfter(entries[entriesPerStep - 1].key);
      yield* entries ?? [];
    }
  }

  /** Of the lowest node for that key whose parent can be read. */
  private async endOfNodeAt(key: Bytes): Promise<Bytes> {
    const { tree } = this.journal.engine.index;
    for (let level = 0; level < (tree.root?.level ?? 0); level++) {
      const found = await unlessFault(() => tree.descend(key, level));
      if (found) return found.nextKey ?? endOfKeys;
    }
    return endOfKeys;
  }

  /** The parts of a list that lie on disks that are not there, in order. */
  async lostIn(list: Id): Promise<Range[]> {
    const lost: Range[] = [];
    for (const { start, end, extent } of await this.runsOf(list)) {
      if (extent && !needsLostDisk(this.journal.engine.chain, extent)) continue;
      lost.push({ start: lost.at(-1)?.end === start ? lost.pop()!.start : start, end });
    }
    return lost;
  }
}
