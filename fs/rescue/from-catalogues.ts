// The files and directories that catalogues list, with their paths.
import { rootId } from '../../journal/api/keys.js';
import { descriptionIn, runsIn, type FileRun } from '../../journal/format/catalogue.js';
import { unlessMalformed, type Catalogue, type Listed } from '../../journal/rescue/catalogue-reader.js';
import type { LooseDisks } from '../../journal/rescue/loose-disks.js';
import type { Bytes } from '../../layout/base/packing.js';
import { isDirectory, isRegular } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import { decodeDescription, type Description } from '../records/description.js';
import { noParts, type Find } from './find.js';

const maxDepth = 2048;

export class Catalogued {
  private readonly listed = new Map<Ino, Listed>();
  /** The directories that the paths given so far lead through. */
  private readonly passed = new Set<Ino>();
  private readonly folderKeys = new Map<Ino, string>();

  constructor(
    private readonly disks: LooseDisks,
    catalogues: readonly Catalogue[],
  ) {
    for (const [ino, it] of catalogues.flatMap(({ entries }) => [...entries]))
      if (it.generation >= this.generationOf(ino)) this.listed.set(ino, it);
  }

  generationOf(ino: Ino): number {
    return this.listed.get(ino)?.generation ?? -1;
  }

  /** Clipped to its size. */
  runsOf(ino: Ino): FileRun[] {
    const [entry, size = 0] = [this.listed.get(ino)?.entry, this.describe(ino)?.size];
    const runs =
      entry === undefined
        ? []
        : (unlessMalformed(() => [...runsIn(ino, entry)]) ?? [{ start: 0, end: size, extent: undefined }]);
    return runs
      .filter(({ start }) => start < size)
      .map(({ start, end, extent }) =>
        end <= size
          ? { start, end, extent }
          : { start, end: size, extent: extent && { ...extent, end: extent.end - (end - size) } },
      );
  }

  /** The regular files, in the order in which they lie. Of several that had one path, all but the latest are superseded. */
  *files(isWanted: (ino: Ino) => boolean): Generator<Find> {
    const latestFirst = this.latestFirst(this.listed.keys());
    const taken = new Set<string>();
    const all = latestFirst.filter(isWanted).flatMap((ino) => {
      const description = this.describe(ino);
      if (!description || !isRegular(description.mode)) return [];
      const names = description.names.filter(
        ({ parent, name }) => taken.size < taken.add(this.pathKeyOf(parent, name)).size,
      );
      const address = this.runsOf(ino).find(({ extent }) => this.disks.linkOf(extent))?.extent?.blob.address ?? 0;
      return { ino, address, names: names.length < description.names.length ? names : undefined };
    });
    for (const { ino, names } of all.sort((a, b) => a.address - b.address)) yield this.find(ino, names)!;
  }

  /** The paths of the files that were entered in this generation or later. */
  namesSince(generation: number): Set<string> {
    const names = new Set<string>();
    for (const [ino, listed] of this.listed) {
      const description = listed.generation >= generation ? this.describe(ino) : undefined;
      if (description && isRegular(description.mode))
        for (const { parent, name } of description.names) names.add(this.pathKeyOf(parent, name));
    }
    return names;
  }

  forgetDirectories(): void {
    this.passed.clear();
  }

  /** Of several that had one path, only the latest. */
  directories(): Iterable<Find> {
    const finds = this.latestFirst(this.passed).flatMap((ino) => this.find(ino) ?? []);
    return new Map(finds.reverse().map((find) => [[find.isPlaced, ...find.path].join('/'), find])).values();
  }

  private latestFirst(inos: Iterable<Ino>): Ino[] {
    return [...inos].sort((a, b) => this.generationOf(b) - this.generationOf(a) || b - a);
  }

  find(ino: Ino, ownNames?: Description['names']): Find | undefined {
    const description = this.describe(ino);
    if (!description) return undefined;
    const names = ownNames?.length ? ownNames : description.names;
    const places = names.map(({ parent, name }) => this.placeOf(parent, name));
    const [first = { path: ino === rootId ? [] : [`${ino}`], isPlaced: ino === rootId }, ...others] = places.sort(
      (a, b) => Number(b.isPlaced) - Number(a.isPlaced),
    );
    const runs = this.runsOf(ino);
    const bytesOf = (isPresent: boolean): number =>
      runs.reduce((sum, run) => sum + (!!this.disks.linkOf(run.extent) === isPresent ? run.end - run.start : 0), 0);
    return {
      ...description,
      ...first,
      ino,
      otherPaths: others.filter(({ isPlaced }) => isPlaced).map(({ path }) => path),
      doubt: ownNames?.length === 0 ? 'superseded' : description.wasOpen ? 'open' : undefined,
      absentBytes: bytesOf(false),
      presentBytes: bytesOf(true),
      parts: isRegular(description.mode) ? () => this.disks.partsOf(runs) : noParts,
    };
  }

  /** A directory may have been made anew, so its number would not tell that two files had one path. */
  private pathKeyOf(parent: Ino, name: Bytes): string {
    if (!this.folderKeys.has(parent)) {
      const { path, isPlaced } = this.placeOf(parent, '');
      this.folderKeys.set(parent, (isPlaced ? '' : '/') + path.join('/'));
    }
    return this.folderKeys.get(parent)! + name;
  }

  private describe(ino: Ino): Description | undefined {
    const listed = this.listed.get(ino);
    return listed && unlessMalformed(() => decodeDescription(descriptionIn(listed.entry)));
  }

  private placeOf(parent: Ino, name: Bytes): Pick<Find, 'path' | 'isPlaced'> {
    const [upwards, seen] = [[name], new Set<Ino>()];
    for (let ino = parent; ino !== rootId;) {
      const directory = seen.size < seen.add(ino).size && seen.size < maxDepth ? this.describe(ino) : undefined;
      const link = directory && isDirectory(directory.mode) ? directory.names.at(0) : undefined;
      if (!link) return { path: [`${ino}`, ...upwards.reverse()], isPlaced: false };
      upwards.push(link.name);
      ino = link.parent;
    }
    for (const ino of [rootId, ...seen]) this.passed.add(ino);
    return { path: upwards.reverse(), isPlaced: true };
  }
}
