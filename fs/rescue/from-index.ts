// All that an index names, read through the filesystem as a read-only mount would.
import { unlessFault } from '../../journal/api/attempt.js';
import { idOf, kindOf, rootId, volumeOf } from '../../journal/api/keys.js';
import { maxTransferBytes } from '../../journal/api/logical-disk.js';
import { allKeys } from '../../journal/index/survey.js';
import type { GivenIndex } from '../../journal/rescue/given-index.js';
import type { Part } from '../../journal/rescue/loose-disks.js';
import { asFault } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { bytesIn, piecesOf, spansOf, type Range } from '../../layout/base/spans.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { rootOf } from '../base/inos.js';
import { isDirectory, isRegular, isSymlink } from '../base/modes.js';
import type { Attributes, Ino } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import { linkAt } from '../ops/directory.js';
import { isValidName } from '../records/dirent.js';
import { Kind } from '../records/keys.js';
import { noParts, type Find, type Path } from './find.js';

const entriesPerStep = 256;
const maxStep = 2 ** 32;
const stepBytes = Math.min(maxTransferBytes, 1 << 20);

/** In few tries, since each that fails may take seconds. */
async function firstAfter(bad: number, isGood: (at: number) => Promise<boolean>): Promise<number | undefined> {
  let good = bad + 1;
  for (let step = 2; !(await isGood(good)); step *= 2) {
    if (step > maxStep) return undefined;
    [bad, good] = [good, good + step];
  }
  while (good - bad > 1) {
    const middle = Math.floor((bad + good) / 2);
    [bad, good] = (await isGood(middle)) ? [bad, middle] : [middle, good];
  }
  return good;
}

export class Indexed {
  /** The paths that could not be looked into. */
  readonly unreadable: Path[] = [];
  private readonly seen = new Set<Ino>();

  constructor(
    private readonly index: GivenIndex,
    private readonly files: FileSystem,
  ) {}

  /** A directory comes before what is in it. */
  async *all(): AsyncGenerator<Find> {
    const { disk, volumes } = this.files.inodes;
    yield* this.below(rootId, []);
    // No name leads to a volume in one whose rollback is unfinished.
    for (const volume of this.unreadable.length > 0 ? [] : disk.past.volumes.filter((it) => !volumes.isHidden(it)))
      for await (const find of this.below(rootOf(volume), [`${rootOf(volume)}`])) yield { ...find, isPlaced: false };
  }

  /** What `all` has not come to, since a name on the way is lost. It lies below the highest directory that is left. */
  async *strays(): AsyncGenerator<Find> {
    const { inodes } = this.files;
    const inodeOf = (ino: Ino) => unlessFault(() => inodes.find(inodes.shown, ino));
    for await (const entry of this.unreadable.length > 0 ? this.index.entriesOf(allKeys) : []) {
      if (!entry || kindOf(entry.key) !== Kind.inode || this.seen.has(idOf(entry.key))) continue;
      let top = inodes.volumes.isHidden(volumeOf(idOf(entry.key))) ? undefined : await inodeOf(idOf(entry.key));
      if (!top?.nlink) continue;
      for (const passed = new Set<Ino>(); !this.seen.has(top.parent) && passed.size < passed.add(top.ino).size;)
        top = (await inodeOf(top.parent)) ?? top;
      const { ino, parent, position } = top;
      const name = (await unlessFault(() => linkAt(inodes.shown, { parent, position })))?.name;
      const path = name !== undefined && isValidName(name) ? [`${parent}`, name] : [`${ino}`];
      for await (const find of this.below(ino, path)) yield { ...find, isPlaced: false };
    }
  }

  private async *below(top: Ino, topPath: Path): AsyncGenerator<Find> {
    const waiting: [Ino, Path][] = [[top, topPath]];
    for (let next; (next = waiting.pop());) {
      const [ino, path] = next;
      if (this.seen.size === this.seen.add(ino).size) continue;
      const find = await unlessFault(() => this.find(ino, path));
      if (!find) this.unreadable.push(path);
      else yield find;
      if (find && isDirectory(find.mode))
        for (const entry of (await this.entriesOf(ino, path)).reverse()) waiting.push(entry);
    }
  }

  isLive(ino: Ino): boolean {
    return this.files.inodes.shown.isLive(ino);
  }

  /** The index can be read there, and has no such file. */
  async denies(ino: Ino): Promise<boolean> {
    try {
      return (await this.files.getattr(ino)).nlink === 0;
    } catch (error) {
      return asFault(error).code === 'ESTALE';
    }
  }

  /** A bad leaf costs only the entries in it. */
  private async entriesOf(ino: Ino, path: Path): Promise<[Ino, Path][]> {
    const found: [Ino, Path][] = [];
    const read = (offset: number, limit: number) => unlessFault(() => this.files.readdir(ino, offset, limit));
    let isWhole = true;
    for (let offset: number | undefined = 0, limit = entriesPerStep; offset !== undefined;) {
      const entries = await read(offset, limit);
      for (const { name, ino: child } of entries ?? []) if (isValidName(name)) found.push([child, [...path, name]]);
      const next: number = entries?.at(-1)?.next ?? 0;
      if (entries) offset = next > offset ? next : undefined;
      else if (limit > 1) limit = Math.ceil(limit / 4);
      else {
        [isWhole, limit] = [false, entriesPerStep];
        offset = await firstAfter(offset, async (at) => (await read(at, 1)) !== undefined);
      }
    }
    if (!isWhole) this.unreadable.push(path);
    return found;
  }

  async find(ino: Ino, path: Path): Promise<Find> {
    const { files } = this;
    const attributes = await files.getattr(ino);
    const { mode, nlink, size } = attributes;
    const xattrs = await unlessFault(() => this.xattrsOf(ino));
    const names = nlink > 1 && !isDirectory(mode) ? await unlessFault(() => files.pathsOf(ino)) : [];
    const paths = names?.map((it) => it.split('/').slice(1)) ?? [];
    // What a frozen volume shows is not its live data, so only reading can tell what is lost.
    const isLive = this.isLive(ino);
    const whole = { start: 0, end: size };
    const lost = isRegular(mode) && isLive ? spansOf(await this.index.lostIn(ino)).within(whole) : [];
    const held = isRegular(mode) ? await unlessFault(() => this.dataIn(attributes)) : [];
    const stored = held ?? spansOf(isLive ? await this.index.runsOf(ino) : [whole]).within(whole);
    if (!xattrs || !names || !held) this.unreadable.push(path);
    const absentBytes = bytesIn(lost);
    return {
      ...attributes,
      xattrs: xattrs ?? [],
      path,
      isPlaced: true,
      otherPaths: paths.filter((it) => it.every(isValidName) && it.join('/') !== path.join('/')),
      absentBytes,
      presentBytes: Math.max(0, bytesIn(stored) - absentBytes),
      target: isSymlink(mode) ? await files.readlink(ino) : undefined,
      parts: isRegular(mode) ? () => this.partsOf(ino, spansOf(lost).outside(stored), lost) : noParts,
    };
  }

  private async xattrsOf(ino: Ino): Promise<[Bytes, Bytes][]> {
    const { files } = this;
    const xattrs: [Bytes, Bytes][] = [];
    for (const name of await files.listxattr(ino, 0)) xattrs.push([name, (await files.getxattr(ino, name)) ?? '']);
    return xattrs;
  }

  private async dataIn({ ino, size }: Attributes): Promise<Range[]> {
    const ranges: Range[] = [];
    const seek = (from: number, what: 'data' | 'hole'): Promise<number> =>
      this.files.seek(ino, from, what).catch((error: unknown) => {
        if (asFault(error).code === 'ENXIO') return size;
        throw error;
      });
    for (let start = 0, end = 0; end < size && (start = await seek(end, 'data')) < size;)
      ranges.push({ start, end: (end = Math.max(start + 1, await seek(start, 'hole'))) });
    return ranges;
  }

  private async *partsOf(ino: Ino, ranges: Range[], lost: Range[]): AsyncGenerator<Part> {
    for (const { start, end } of lost) yield { offset: start, lostBytes: end - start };
    for (const range of ranges) for (const step of piecesOf(range, stepBytes)) yield* this.read(ino, step);
  }

  private async *read(ino: Ino, { start, end }: Range): AsyncGenerator<Part> {
    const data = Buffer.allocUnsafe(end - start);
    const count = await unlessFault(() => this.files.read(ino, start, data));
    if (count === data.length) return yield { offset: start, data };
    if (data.length <= blockBytes) return yield { offset: start, lostBytes: data.length };
    const middle = start + Math.ceil(data.length / blockBytes / 2) * blockBytes;
    yield* this.read(ino, { start, end: middle });
    yield* this.read(ino, { start: middle, end });
  }
}
