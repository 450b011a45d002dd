// Resolves paths within one view, so that a change and the lookups before it are a single atomic step.
import { rootId } from '../../journal/api/keys.js';
import type { View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { maxSymlinksFollowed } from '../base/limits.js';
import { isSymlink } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import { lookUp, quote, requireDirectory } from '../ops/directory.js';
import { readTarget } from '../ops/namespace.js';
import type { Inode } from '../records/inode.js';
import type { Inodes } from '../state/inode-store.js';

export interface Resolved {
  readonly parent: Ino;
  readonly name: Bytes;
  /** Undefined if the last name does not exist. */
  readonly inode: Inode | undefined;
  /** The path ends in "/", so it can only name a directory. */
  readonly slashed: boolean;
}

const noSuchFile = (): DozeError => new DozeError('ENOENT', 'no such file or directory');
const namesOf = (path: Bytes): Bytes[] => path.split('/').filter((name) => name !== '');

/** `follow` says whether a symlink in the last place is followed. */
export function resolve(inodes: Inodes, view: View, path: Bytes, follow: boolean): Resolved {
  if (path === '') throw noSuchFile();
  const ahead = namesOf(path).reverse();
  let slashed = path.endsWith('/');
  for (let parent = rootId, followed = 0; ;) {
    const name = ahead.pop() ?? '.';
    const isLast = ahead.length === 0;
    const inode = lookUp(inodes, view, parent, name);
    if (inode && isSymlink(inode.mode) && (follow || !isLast)) {
      if (++followed > maxSymlinksFollowed) throw new DozeError('ELOOP', 'too many levels of symlinks');
      const target = readTarget(view, inode);
      if (target.startsWith('/')) parent = rootId;
      slashed ||= isLast && target.endsWith('/');
      ahead.push(...namesOf(target).reverse());
    } else if (isLast) {
      if (inode && slashed) requireDirectory(inode);
      return { parent, name, inode, slashed };
    } else {
      if (!inode) throw noSuchFile();
      parent = requireDirectory(inode).ino;
    }
  }
}

export function resolveExisting(inodes: Inodes, view: View, path: Bytes, follow: boolean): Inode {
  const { inode } = resolve(inodes, view, path, follow || path.endsWith('/'));
  if (!inode) throw noSuchFile();
  return inode;
}

/** Names the path in an error that the filesystem, which knows only inodes, has raised. */
export function withPath(error: unknown, action: string, path: Bytes): unknown {
  return error instanceof DozeError
    ? new DozeError(error.code, `cannot ${action} ${quote(path)}: ${error.message}`)
    : error;
}
