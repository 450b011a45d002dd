// The directory that a rescue writes to. Every step goes from an open directory by one name and follows no symlink, so
// nothing that a disk says can lead outside it.
import { chmodSync, closeSync, constants, fstatSync, lchownSync, mkdirSync, openSync, readSync } from 'node:fs';
import { isSymlink, permissionBits, S_ISGID, S_ISUID } from '../../fs/base/modes.js';
import { isValidName } from '../../fs/records/dirent.js';
import type { Find, Path } from '../../fs/rescue/find.js';
import { assert } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { piecesOf, type Range } from '../../layout/base/spans.js';
import { addon, explain, setXattr } from '../../native/addon.js';
import { O_PATH } from '../text/raw-arguments.js';
import { textOfName } from '../text/text.js';

const { O_DIRECTORY, O_NOFOLLOW, O_RDONLY } = constants;
const ownerBits = 0o700;
const compareBytes = 1 << 20;

export const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException).code ?? '';
const within = (fd: number, name: Bytes): Buffer => Buffer.from(`/proc/self/fd/${fd}/${name}`, 'latin1');
export const terminated = (path: Buffer): Buffer => Buffer.concat([path], path.length + 1);

export class Tree {
  /** The directories of the last path that was asked for. */
  private readonly open: { name: Bytes; fd: number }[] = [];

  constructor(private readonly rootFd: number) {}

  /** Makes the directories above it. Good until the next call. Throws ENOTDIR if something else is in the way. */
  at(path: Path): Buffer {
    assert(path.every(isValidName), 'a path has only names');
    const { open } = this;
    const parents = path.slice(0, -1);
    const shared = open.findIndex(({ name }, nth) => name !== parents[nth]);
    for (const { fd } of shared < 0 ? [] : open.splice(shared)) closeSync(fd);
    for (const name of parents.slice(open.length)) open.push({ name, fd: enter(within(this.lastFd, name)) });
    return within(this.lastFd, path.at(-1) ?? '.');
  }

  /** The same for a directory itself. */
  directory(path: Path): Buffer {
    this.at([...path, '_']);
    return within(this.lastFd, '.');
  }

  close(): void {
    for (const { fd } of this.open.splice(0)) closeSync(fd);
  }

  private get lastFd(): number {
    return this.open.at(-1)?.fd ?? this.rootFd;
  }
}

function enter(path: Buffer): number {
  try {
    mkdirSync(path, ownerBits);
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error;
  }
  const fd = openSync(path, O_PATH | O_DIRECTORY | O_NOFOLLOW);
  // An earlier run may have given it its own mode.
  const { mode } = fstatSync(fd);
  if (process.getuid?.() !== 0 && (mode & ownerBits) !== ownerBits) chmodSync(`/proc/self/fd/${fd}`, mode | ownerBits);
  return fd;
}

/** Whether one regular file has the same bytes as another in these ranges. */
export function holdsAll(path: Buffer, other: Buffer, ranges: readonly Range[]): boolean {
  const fds: number[] = [];
  try {
    for (const it of ranges.length > 0 ? [path, other] : []) fds.push(openSync(it, O_RDONLY | O_NOFOLLOW));
    const read = (fd: number, { start, end }: Range): Buffer => {
      const bytes = Buffer.allocUnsafe(end - start);
      return bytes.subarray(0, readSync(fd, bytes, 0, bytes.length, start));
    };
    const pieces = ranges.flatMap((range) => [...piecesOf(range, compareBytes)]);
    return pieces.every((piece) => read(fds[0], piece).equals(read(fds[1], piece)));
  } catch (error) {
    if (codeOf(error) === 'EACCES') return false;
    throw error;
  } finally {
    for (const fd of fds) closeSync(fd);
  }
}

/** Throws if it is not. */
const utf8Of = (name: Bytes): string => new TextDecoder('utf-8', { fatal: true }).decode(Buffer.from(name, 'latin1'));

/** Gives it its owner, xattrs, mode and times. Returns what could not be set. */
export function dress(path: Buffer, { uid, gid, mode, xattrs, atime, mtime }: Find): string[] {
  const unset: string[] = [];
  const tries = (what: string, set: () => void): boolean => {
    try {
      return (set(), true);
    } catch (error) {
      return (unset.push(`${what} (${codeOf(error)})`), false);
    }
  };
  const isOwned = tries('owner', () => lchownSync(path, uid, gid));
  const fd = openSync(path, O_PATH | O_NOFOLLOW);
  try {
    // It leads to a symlink itself, and no further.
    const itself = `/proc/self/fd/${fd}`;
    for (const [name, value] of xattrs)
      tries(`xattr ${textOfName(name)}`, () => setXattr(itself, utf8Of(name), Buffer.from(value, 'latin1')));
    if (!isSymlink(fstatSync(fd).mode))
      tries('mode', () => chmodSync(itself, mode & permissionBits & (isOwned ? ~0 : ~(S_ISUID | S_ISGID))));
  } finally {
    closeSync(fd);
  }
  const times = BigInt64Array.from([atime, mtime].flatMap(({ seconds, nanos }) => [BigInt(seconds), BigInt(nanos)]));
  const result = addon.setTimes(terminated(path), Buffer.from(times.buffer));
  return result < 0 ? [...unset, `times (${explain(result).code})`] : unset;
}
