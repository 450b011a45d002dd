// Makes the entries of catalogues from the index, each of a state that its file has been in.
import { nextTurn } from '../../layout/base/host.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Link } from '../../layout/pool/link.js';
import { attempt } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import type { Arus } from '../data/aru.js';
import type { Cuts } from '../data/cuts.js';
import { linkOf } from '../data/lost-data.js';
import { encodeEntry, RunPacker } from '../format/catalogue.js';
import { shownExtentsOf } from '../index/extent-scan.js';
import { runsFrom } from '../index/file-runs.js';
import type { CatalogueWriter } from './catalogue-writer.js';

/** Some millions of extents. A file with more is left out. */
const maxRunsBytes = 64 << 20;
const maxTries = 3;

interface FileEntry {
  readonly entry: Bytes;
  readonly parents: readonly Id[];
  readonly links: ReadonlySet<number>;
}

export class Entries {
  private watched: { list: Id; hasChanged: boolean } | undefined;

  constructor(
    private readonly arus: Arus,
    private readonly cuts: Cuts,
  ) {}

  noteChanged(list: Id): void {
    if (this.watched?.list === list) this.watched.hasChanged = true;
  }

  /** Gives each writer what its link has of the list. Returns the links that must wait for that. */
  async write(list: Id, writers: readonly CatalogueWriter[]): Promise<Link[]> {
    let file: Awaited<ReturnType<Entries['ofFile']>> = 'later';
    for (let tries = 0; tries < maxTries && file === 'later'; tries++) file = await this.ofFile(list);
    if (file === 'later')
      return this.holdersOf(
        list,
        writers.map(({ link }) => link),
      );
    for (const writer of writers) {
      if (file?.links.has(writer.link.number)) {
        await this.writeDirectories(file.parents, writer);
        await writer.add(list, file.entry);
      } else if (writer.base) await writer.add(list, '');
    }
    return [];
  }

  private async holdersOf(list: Id, links: Link[]): Promise<Link[]> {
    const { ledger, lifecycle } = this.arus;
    const numbers = new Set<number>();
    for await (const extents of shownExtentsOf(ledger.index, lifecycle.clock, list))
      for (const extent of extents) numbers.add(linkOf(extent));
    return links.filter(({ number }) => numbers.has(number));
  }

  private async writeDirectories(first: readonly Id[], writer: CatalogueWriter): Promise<void> {
    const all = new Set(first);
    for (const id of all) {
      const card = writer.lacksDirectory(id) ? await attempt(() => this.arus.client.owner.cardOf(id)) : undefined;
      if (typeof card !== 'object') continue;
      await writer.add(id, encodeEntry(card.description, ''));
      for (const parent of card.parents) all.add(parent);
    }
  }

  private async ofFile(list: Id): Promise<FileEntry | 'later' | undefined> {
    const { client, ledger, lifecycle } = this.arus;
    const [packer, links] = [new RunPacker(list), new Set<number>()];
    const watched = (this.watched = { list, hasChanged: false });
    let description: Bytes | undefined;
    for (let from = 0; packer.length < maxRunsBytes; await nextTurn(lifecycle.clock)) {
      const { card, runs, next } = await attempt(() => {
        if (from === 0) watched.hasChanged = false;
        const step = runsFrom(ledger.index, list, from);
        return { ...step, card: from === 0 || step.next === undefined ? client.owner.cardOf(list) : 'same' } as const;
      });
      if (card === undefined) return undefined;
      if (card === 'later' || watched.hasChanged || this.cuts.ranges.has(list)) return 'later';
      if (card !== 'same' && card.description !== (description ??= card.description)) return 'later';
      for (const run of runs) {
        packer.add(run);
        if (run.extent) links.add(linkOf(run.extent));
      }
      if (next !== undefined) from = next;
      else if (card !== 'same')
        return { entry: encodeEntry(card.description, packer.take()), parents: card.parents, links };
    }
    return undefined;
  }
}
