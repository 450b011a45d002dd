// Copies what a rescue finds. A file gets its name only once it is durable, so another run can skip what has one, and
// nothing that is there already is overwritten.
import {
  constants,
  existsSync,
  linkSync,
  lstatSync,
  readdirSync,
  renameSync,
  rmSync,
  symlinkSync,
  type BigIntStats,
} from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { isDirectory, isRegular, isSymlink, S_IFMT } from '../../fs/base/modes.js';
import { variantOf } from '../../fs/ops/directory.js';
import type { Find, Path } from '../../fs/rescue/find.js';
import { Spans, type Range } from '../../layout/base/spans.js';
import { addon, explain } from '../../native/addon.js';
import { textOfName } from '../text/text.js';
import { codeOf, dress, holdsAll, terminated, Tree } from './tree.js';

export const apartName = 'dozefs-rescue';
const { O_CREAT, O_EXCL, O_WRONLY } = constants;
const maxSettling = 32;
/** These say that the place will not take this file. Any other error stops the rescue. */
const refusals = [
  'ENOTDIR',
  'ELOOP',
  'EEXIST',
  'EINVAL',
  'EILSEQ',
  'ENAMETOOLONG',
  'EFBIG',
  'EPERM',
  'EMLINK',
  'ENOENT',
  'ENOSYS',
  'ENOTSUP',
];

export interface Outcome {
  readonly find: Find;
  /** Undefined if nothing of it was written. */
  readonly place: Path | undefined;
  readonly gaps: readonly Range[];
  readonly remarks: readonly string[];
}

interface Draft {
  readonly path: Path;
  readonly written: readonly Range[];
}

function unlessRefused<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (refusals.includes(codeOf(error))) return undefined;
    throw error;
  }
}

/** What filesystems round times to. */
const timeUnitsNs = [1n, 100n, 1000n, 10n ** 6n, 10n ** 7n, 10n ** 9n, 2n * 10n ** 9n];
const floorTo = (ns: bigint, unit: bigint): bigint => ns - (((ns % unit) + unit) % unit);

const isSame = (found: BigIntStats, { mode, size, mtime }: Find): boolean =>
  (Number(found.mode) & S_IFMT) === (mode & S_IFMT) &&
  (!isRegular(mode) || Number(found.size) === size) &&
  timeUnitsNs.some((unit) => found.mtimeNs === floorTo(BigInt(mtime.seconds) * 10n ** 9n + BigInt(mtime.nanos), unit));

const furtherName = (path: Path): string => `its further name ${textOfName(path.join('/'))}`;

export class Copier {
  private readonly tree: Tree;
  /** A second way in, for a call with two paths. */
  private readonly other: Tree;
  /** It stays in one directory, so its paths last. */
  private readonly draftTree: Tree;
  private readonly settling: Promise<void>[] = [];
  private readonly directories: Find[] = [];
  private readonly made = new Set<bigint>();
  private drafts = 0;

  constructor(
    rootFd: number,
    private readonly advance: (bytes: number) => void,
    private readonly report: (outcome: Outcome) => void,
  ) {
    [this.tree, this.other, this.draftTree] = [new Tree(rootFd), new Tree(rootFd), new Tree(rootFd)];
    this.clearDrafts();
  }

  /** Returns the gaps of a file. */
  async copy(find: Find): Promise<readonly Range[]> {
    if (isDirectory(find.mode)) {
      if (find.isPlaced && unlessRefused(() => this.tree.directory(find.path))) this.directories.push(find);
      return [];
    }
    const home = find.isPlaced && !find.doubt && find.absentBytes === 0 ? find.path : undefined;
    const there = home && unlessRefused(() => this.statAt(home));
    // One that this run has made is another file, whose name differs only where the target does not care.
    if (there && isSame(there, find) && !this.made.has(there.ino)) {
      this.advance(find.presentBytes);
      return (this.report({ find, place: home, gaps: [], remarks: this.linkOthers(find) }), []);
    }
    if (find.presentBytes === 0 && find.absentBytes > 0) return this.giveUp(find, [{ start: 0, end: find.size }]);
    const draft = [apartName, 'unfinished', `${process.pid}-${this.drafts++}`];
    if (isRegular(find.mode)) return this.copyFile(find, draft);
    const path = this.draftTree.at(draft);
    const failure = isSymlink(find.mode)
      ? unlessRefused(() => (symlinkSync(Buffer.from(find.target ?? '', 'latin1'), path), 0))
      : addon.makeNode(terminated(path), find.mode, find.rdev ?? 0);
    if (failure === 0) this.settle(find, { path: draft, written: [] }, []);
    else this.giveUp(find, [], [`it cannot be made here${failure ? ` (${explain(failure).code})` : ''}`]);
    return [];
  }

  /** Directories get their attributes last, the deepest first. */
  async finish(): Promise<void> {
    while (this.settling.length > 0) await this.settling.shift();
    this.clearDrafts();
    for (const find of this.directories.sort((a, b) => b.path.length - a.path.length)) {
      const remarks =
        find.path.length > 0 && find.path[0] !== apartName ? dress(this.tree.directory(find.path), find) : [];
      if (remarks.length > 0) this.report({ find, place: find.path, gaps: [], remarks });
    }
    for (const tree of [this.tree, this.other, this.draftTree]) tree.close();
  }

  private clearDrafts(): void {
    const folder = [apartName, 'unfinished'];
    // Another rescue may be copying to the same directory.
    const isInUse = (name: string): boolean => parseInt(name) !== process.pid && existsSync(`/proc/${parseInt(name)}`);
    const names = readdirSync(this.tree.directory(folder), 'latin1');
    for (const name of names.filter((it) => !isInUse(it))) rmSync(this.tree.at([...folder, name]), { recursive: true });
    if (!names.some(isInUse)) rmSync(this.tree.at(folder), { recursive: true, force: true });
  }

  /** One that an earlier run has made needless must not fill the target. */
  private discard(draft: Path): void {
    rmSync(this.draftTree.at(draft), { force: true });
  }

  private statAt(path: Path): BigIntStats | undefined {
    return lstatSync(this.tree.at(path), { bigint: true, throwIfNoEntry: false });
  }

  private giveUp(find: Find, gaps: readonly Range[], remarks: string[] = []): readonly Range[] {
    this.report({ find, place: undefined, gaps, remarks });
    return gaps;
  }

  private async copyFile(find: Find, draft: Path): Promise<readonly Range[]> {
    const file = await open(this.draftTree.at(draft), O_WRONLY | O_CREAT | O_EXCL, 0o600);
    const [lost, written] = [new Spans(), new Spans()];
    try {
      await file.truncate(find.size);
      for await (const part of find.parts()) {
        const range = { start: part.offset, end: part.offset + ('data' in part ? part.data.length : part.lostBytes) };
        ('data' in part ? written : lost).add(range);
        if ('data' in part) await this.write(file, part.data, part.offset);
      }
    } catch (error) {
      await file.close();
      this.discard(draft);
      if (codeOf(error) === 'EFBIG') return this.giveUp(find, [], ['it is too large for this filesystem']);
      throw error;
    }
    // Nothing says which holes of a file that was found by its blobs are real.
    const gaps = written.outside(find.doubt === 'scanned' ? [{ start: 0, end: find.size }] : lost.all);
    if (gaps.length > 0 && written.count === 0)
      return (await file.close(), this.discard(draft), this.giveUp(find, gaps));
    // In order, since of two files with one path the first that was found is the later.
    const settled = Promise.all([file.datasync().finally(() => file.close()), this.settling.at(-1)]).then(() =>
      this.settle(find, { path: draft, written: written.all }, gaps),
    );
    settled.catch(() => {});
    if (this.settling.push(settled) > maxSettling) await this.settling.shift();
    return gaps;
  }

  private async write(file: FileHandle, data: Buffer, offset: number): Promise<void> {
    for (let done = 0; done < data.length;)
      done += (await file.write(data, done, data.length - done, offset + done)).bytesWritten;
    this.advance(data.length);
  }

  private settle(find: Find, draft: Draft, gaps: readonly Range[]): void {
    const { path, isPlaced, doubt, ino } = find;
    const remarks = dress(this.draftTree.at(draft.path), find);
    const folder = !isPlaced ? 'unnamed' : gaps.length > 0 ? 'partial' : 'doubtful';
    const isHome = isPlaced && !doubt && gaps.length === 0 && path[0] !== apartName && this.moveIn(find, draft, path);
    let place = isHome ? path : this.moveApart(find, draft, [apartName, folder, ...path]);
    place ??= this.moveApart(find, draft, [apartName, 'unnamed', `${ino}`]);
    this.discard(draft.path);
    if (isHome) this.made.add(this.statAt(path)!.ino);
    const names = isHome ? this.linkOthers(find) : find.otherPaths.map(furtherName);
    this.report({ find, place, gaps, remarks: [...remarks, ...names] });
  }

  /** True also if an earlier run has put as much of the same file there. */
  private moveIn(find: Find, { path: draft, written }: Draft, place: Path): boolean {
    const there = unlessRefused(() => this.statAt(place) ?? null);
    // What the search finds has no time, and some targets put their own in its place.
    const isAlike = (it: BigIntStats): boolean =>
      isSame(it, find) || (find.doubt === 'scanned' && it.isFile() && Number(it.size) === find.size);
    if (there) return isAlike(there) && holdsAll(this.tree.at(place), this.draftTree.at(draft), written);
    return (
      there === null && unlessRefused(() => (renameSync(this.draftTree.at(draft), this.tree.at(place)), true)) === true
    );
  }

  private moveApart(find: Find, draft: Draft, wanted: Path): Path | undefined {
    for (let nth = 0; ; nth++) {
      const place = [...wanted.slice(0, -1), variantOf(wanted[wanted.length - 1], nth)];
      if (this.moveIn(find, draft, place)) return place;
      if (!unlessRefused(() => this.statAt(place))) return undefined;
    }
  }

  private linkOthers({ path, otherPaths }: Find): string[] {
    return otherPaths.flatMap((other) => {
      const own = this.statAt(path)!;
      const link = (): boolean =>
        this.statAt(other)?.ino === own.ino || (linkSync(this.other.at(path), this.tree.at(other)), true);
      return other[0] !== apartName && unlessRefused(link) ? [] : furtherName(other);
    });
  }
}
