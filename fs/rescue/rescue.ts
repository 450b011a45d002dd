// Finds all that some disks hold: by an index if they have one, then by their catalogues, and last by the blobs' headers.
// Where two sources know a file, the later one counts.
import { unlessFault } from '../../journal/api/attempt.js';
import { idsPerVolume } from '../../journal/api/keys.js';
import type { Blob } from '../../journal/format/blob.js';
import type { FileRun } from '../../journal/format/catalogue.js';
import { lengthOf, type Extent } from '../../journal/format/extent.js';
import { blobsOfArea } from '../../journal/rescue/blob-scan.js';
import { readCatalogues, type Catalogue } from '../../journal/rescue/catalogue-reader.js';
import { GivenIndex } from '../../journal/rescue/given-index.js';
import { LooseDisks } from '../../journal/rescue/loose-disks.js';
import { asFault } from '../../layout/base/errors.js';
import type { Host } from '../../layout/base/host.js';
import type { Disk } from '../../layout/disk/disk.js';
import type { Cipher } from '../../layout/format/cipher.js';
import { offsetOf } from '../../layout/format/geometry.js';
import { pathOf } from '../../layout/members/roster.js';
import { isDirectory, isRegular, S_IFREG } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import { FileSystem } from '../filesystem.js';
import type { Find, Path } from './find.js';
import { Catalogued } from './from-catalogues.js';
import { Indexed } from './from-index.js';

export interface RescueOptions {
  readonly key?: Buffer | Cipher;
  /** Also what was probably deleted. */
  readonly all?: boolean;
  /** Hears how far the search for blobs has come. */
  readonly scanned?: (doneBytes: number, totalBytes: number) => void;
}

const nameOf = ({ blob }: Extent): string => `${blob.address} ${blob.checksum}`;
const textOf = ({ start, end, extent }: FileRun): string =>
  `${start} ${end} ${extent && `${nameOf(extent)} ${extent.start}`}`;
const noTime = { seconds: 0, nanos: 0 };

export class Rescue {
  /** The files that turned out to have gaps. Their other parts may have moved on the same disk. */
  readonly incomplete = new Set<Ino>();
  private readonly given = new Set<Ino>();
  private readonly catalogued: Catalogued;

  private constructor(
    private readonly disks: LooseDisks,
    private readonly catalogues: Catalogue[],
    private readonly newest: number,
    private readonly index: GivenIndex | undefined,
    private readonly indexed: Indexed | undefined,
    private readonly options: RescueOptions,
  ) {
    this.catalogued = new Catalogued(disks, catalogues);
  }

  /** The caller closes the disks, after `close`. */
  static async open(given: Disk[], options: RescueOptions, host: Host): Promise<Rescue> {
    const disks = await LooseDisks.of(given, options.key, host);
    const { catalogues, newest } = await readCatalogues(disks);
    const index = await GivenIndex.open(given, disks.chain.cipher, host);
    const opening = index && FileSystem.open(index.journal, host.clock, { atime: false });
    const files = await opening?.catch((error: unknown) => void asFault(error));
    return new Rescue(disks, catalogues, newest, index, index && files && new Indexed(index, files), options);
  }

  get hasIndex(): boolean {
    return this.indexed !== undefined;
  }

  /** The disks that hold files and have no catalogue, or a damaged one, if that matters. */
  get uncatalogued(): string[] {
    return this.isIndexEnough ? [] : this.catalogues.filter((it) => it.knownBelow === 0).map(({ link }) => link.name);
  }

  /** The disks that hold files, and that the index does not count as the pool's. */
  get leftAlone(): string[] {
    const seated = this.index?.journal.engine.chain.members.map(pathOf);
    return seated
      ? this.disks.links.flatMap(({ members }) => members.map(pathOf)).filter((it) => !seated.includes(it))
      : [];
  }

  /** False if it has no label of the pool that fits it. */
  uses({ path }: Disk): boolean {
    return this.disks.labelled.includes(path);
  }

  get unreadable(): readonly Path[] {
    return this.indexed?.unreadable ?? [];
  }

  /** About what there is to copy. */
  get totalBytes(): number {
    let bytes = 0;
    if (!this.isIndexEnough) for (const find of this.catalogued.files(() => true)) bytes += find.presentBytes;
    return Math.max(bytes, this.index?.dataBytes ?? 0);
  }

  async *finds(): AsyncGenerator<Find> {
    const { catalogued, indexed, given } = this;
    const later = indexed && !this.isIndexEnough ? catalogued.namesSince(this.index!.generation) : undefined;
    for await (const find of indexed?.all() ?? []) {
      if (isRegular(find.mode) && !this.isOlderThanIndex(find.ino) && !this.isIndexEnough) continue;
      given.add(find.ino);
      const kept = [find.path, ...find.otherPaths].filter((it) => isDirectory(find.mode) || !later?.has(it.join('/')));
      yield kept.length > 0 ? { ...find, path: kept[0], otherPaths: kept.slice(1) } : { ...find, doubt: 'superseded' };
    }
    yield* this.earlierCopies([...this.incomplete]);
    if (this.isIndexEnough && !this.options.all) return;
    catalogued.forgetDirectories();
    for (const find of catalogued.files((ino) => !given.has(ino))) {
      const isOlder = this.isOlderThanIndex(find.ino);
      const isDeleted = isOlder && (await indexed?.denies(find.ino));
      if (!isDeleted) yield* this.withIndex(find, isOlder);
      else if (this.options.all) yield { ...find, doubt: 'superseded' };
      given.add(find.ino);
    }
    for (const find of catalogued.directories()) {
      const isOlder = this.isOlderThanIndex(find.ino);
      if (given.has(find.ino) ? !this.isIndexEnough && !isOlder : !(isOlder && (await indexed?.denies(find.ino))))
        yield find;
    }
    for await (const find of indexed?.strays() ?? []) if (given.size < given.add(find.ino).size) yield find;
    for (const catalogue of this.catalogues) yield* this.scan(catalogue);
  }

  async close(): Promise<void> {
    await this.index?.journal.admin.close().catch(asFault);
  }

  /** What the catalogues have of it, if anything. */
  private isOlderThanIndex(ino: Ino): boolean {
    return this.catalogued.generationOf(ino) < (this.index?.generation ?? 0);
  }

  private get isIndexEnough(): boolean {
    const { index, indexed } = this;
    return index?.isLatest === true && index.generation >= this.newest && indexed?.unreadable.length === 0;
  }

  /** Only the index reads through parity. So it reads a catalogue's file if it has the same, and may have an earlier one. */
  private async *withIndex(find: Find, isOlder: boolean): AsyncGenerator<Find> {
    const { ino } = find;
    const runs = isRegular(find.mode) ? await unlessFault(() => this.index?.runsOf(ino)) : undefined;
    const known = runs?.length ? await unlessFault(() => this.indexed?.find(ino, find.path)) : undefined;
    if (!known) return yield find;
    // The index has lost its name.
    if (isOlder) {
      const { isPlaced, otherPaths, doubt } = find;
      yield { ...known, isPlaced, otherPaths, doubt: doubt === 'superseded' ? doubt : undefined };
      return yield* this.earlierCopies([ino]);
    }
    // Its runs are not those that a frozen volume shows.
    if (!this.indexed!.isLive(ino)) return yield find;
    const { absentBytes, presentBytes, size } = known;
    const data = { absentBytes, presentBytes, size, parts: () => known.parts() };
    const own = this.catalogued.runsOf(ino);
    const isSame =
      size === find.size && runs!.length === own.length && runs!.every((run, nth) => textOf(run) === textOf(own[nth]));
    yield isSame ? { ...find, ...data } : find;
    if (!isSame && this.incomplete.has(ino)) yield { ...find, ...data, mtime: known.mtime, doubt: 'earlier' };
  }

  /** A file that has moved to a lost disk may still lie where a catalogue knows it. */
  private async *earlierCopies(inos: Ino[]): AsyncGenerator<Find> {
    for (const ino of inos.filter((it) => this.incomplete.has(it))) {
      const runs = this.catalogued.runsOf(ino).filter(({ extent }) => this.disks.linkOf(extent));
      const known = runs.length > 0 ? await this.blobsInIndex(ino) : undefined;
      const find = known && runs.some(({ extent }) => !known.has(nameOf(extent!))) && this.catalogued.find(ino);
      if (find) yield { ...find, doubt: 'earlier' };
    }
  }

  private async blobsInIndex(ino: Ino): Promise<Set<string>> {
    const runs = await unlessFault(() => this.index?.runsOf(ino));
    return new Set(runs?.flatMap(({ extent }) => (extent ? nameOf(extent) : [])));
  }

  private async *scan({ link, entries, knownBelow }: Catalogue): AsyncGenerator<Find> {
    const { disks, given, incomplete, options } = this;
    const { geometry } = link;
    const lastKnown = new Map<number, Blob>();
    for (const ino of options.all || knownBelow === 0 ? [] : entries.keys()) {
      for (const { extent } of this.catalogued.runsOf(ino)) {
        if (!extent || disks.linkOf(extent) !== link) continue;
        const area = geometry.areaAt(offsetOf(extent.blob.address));
        if (extent.blob.address > (lastKnown.get(area)?.address ?? 0)) lastKnown.set(area, extent.blob);
      }
    }
    const mayHaveNewer = !this.isIndexEnough && (knownBelow === 0 || options.all === true);
    const isWanted = (ino: Ino): boolean =>
      given.has(ino) ? mayHaveNewer || incomplete.has(ino) : options.all === true || ino % idsPerVolume >= knownBelow;
    const found = new Map<Ino, Extent[]>();
    for (let area = 0; area < geometry.areas; area++) {
      options.scanned?.(geometry.startOf(area), geometry.linkBytes);
      for await (const extent of blobsOfArea(disks, link, area, lastKnown.get(area))) {
        const { list } = extent.blob;
        if (isWanted(list)) (found.get(list) ?? found.set(list, []).get(list)!).push(extent);
      }
    }
    for (const [ino, extents] of found) {
      const known = given.has(ino) ? await this.blobsInIndex(ino) : new Set<string>();
      for (const { extent } of this.catalogued.runsOf(ino)) if (extent) known.add(nameOf(extent));
      const isNew = (extent: Extent): boolean => !known.has(nameOf(extent));
      if (!extents.some(isNew)) continue;
      // Where they overlap, the later in this order wins.
      extents.sort((a, b) => Number(isNew(a)) - Number(isNew(b)));
      const name = this.catalogued.find(ino)?.path.at(-1);
      yield {
        ...{ ino, mode: S_IFREG | 0o600, uid: 0, gid: 0, atime: noTime, mtime: noTime, xattrs: [] },
        size: extents.reduce((most, { end }) => Math.max(most, end), 0),
        path: name === undefined ? [`${ino}`] : [`${ino}.d`, name],
        isPlaced: false,
        otherPaths: [],
        doubt: 'scanned',
        absentBytes: 0,
        presentBytes: extents.reduce((sum, extent) => sum + lengthOf(extent), 0),
        parts: () => disks.partsOf(extents.map((extent) => ({ start: extent.start, end: extent.end, extent }))),
      };
    }
  }
}
