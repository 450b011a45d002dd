// Each change of the library as a step, which can run alone or with others in one ARU.
import { constants } from 'node:fs';
import type { Need } from '../../journal/logical-disk.js';
import { DozeError } from '../../layout/errors.js';
import type { Bytes } from '../../layout/packing.js';
import { setAttributes } from '../attributes.js';
import type { Change } from '../change.js';
import { requireRegular, writeInChange } from '../file-data.js';
import { isDirectory, isSymlink, permissionBits, S_IFREG } from '../modes.js';
import { link, makeDirectory, makeNode, makeSymlink, removeDirectory, unlink } from '../namespace.js';
import { rename } from '../rename.js';
import type { Caller, Ino } from '../types.js';
import { removeXattr, setXattr } from '../xattrs.js';
import type { Data, Group, Path } from './api.js';
import { bufferOf, bytesOf, flagsOf } from './conversions.js';
import { resolve, resolveExisting, withPath, type Resolved } from './paths.js';

export const defaultFileMode = 0o666;
const defaultDirectoryMode = 0o777;
const needsByStrictness: readonly Need[] = ['grow', 'reserve', 'shrink'];

const entryAt = (change: Change, path: Bytes): Resolved => resolve(change.inodes, change.aru, path, false);
const inoAt = (change: Change, path: Bytes): Ino => resolveExisting(change.inodes, change.aru, path, true).ino;

/** The place for something new that is not a directory. */
function fileEntryAt(change: Change, path: Bytes): Resolved {
  const entry = entryAt(change, path);
  if (entry.slashed && !entry.inode) throw new DozeError('ENOTDIR', 'only a directory\'s path may end in "/"');
  return entry;
}

/** What open(2) does to the namespace: finds, creates or empties a regular file. */
export function prepareFile(change: Change, path: Bytes, flags: number, mode: number, caller: Caller): Ino {
  const { O_CREAT, O_EXCL, O_NOFOLLOW, O_TRUNC } = constants;
  const exclusive = flags & O_CREAT && flags & O_EXCL;
  const { parent, name, inode, slashed } = resolve(
    change.inodes,
    change.aru,
    path,
    !exclusive && !(flags & O_NOFOLLOW),
  );
  if (!inode) {
    if (!(flags & O_CREAT)) throw new DozeError('ENOENT', 'no such file');
    if (slashed) throw new DozeError('EISDIR', 'only a directory\'s path may end in "/"');
    return makeNode(change, parent, name, S_IFREG | (mode & permissionBits), 0, caller).ino;
  }
  if (exclusive) throw new DozeError('EEXIST', 'it exists');
  if (isSymlink(inode.mode)) throw new DozeError('ELOOP', 'it is a symlink');
  requireRegular(inode);
  if (flags & O_TRUNC) setAttributes(change, inode.ino, { size: 0 });
  return inode.ino;
}

/** Copies its arguments, so the steps can run again after a wait. */
export class Steps implements Group {
  private readonly steps: ((change: Change) => void)[] = [];
  private readonly needs = new Set<Need>(['shrink']);
  private sealed = false;

  constructor(private readonly caller: Caller) {}

  /** Takes no more steps, and says what the ones taken may draw on. */
  seal(): Need {
    this.sealed = true;
    return needsByStrictness.filter((need) => this.needs.has(need))[0];
  }

  run(change: Change): void {
    for (const step of this.steps) step(change);
  }

  writeFile(path: Path, data: Data, mode = defaultFileMode): void {
    const copy = Buffer.from(bufferOf(data));
    this.add('write', path, 'grow', (change, at) => {
      writeInChange(change, prepareFile(change, at, flagsOf('w'), mode, this.caller), 0, copy);
    });
  }

  write(path: Path, data: Data, position?: number): void {
    const copy = Buffer.from(bufferOf(data));
    this.add('write', path, 'grow', (change, at) =>
      writeInChange(change, inoAt(change, at), position ?? 'append', copy),
    );
  }

  truncate(path: Path, size: number): void {
    this.add('truncate', path, 'shrink', (change, at) => {
      const ino = inoAt(change, at);
      // A later step must not mistake buffered data that this one cuts for part of the file.
      if (this.steps.length > 1) change.pushAll(ino);
      setAttributes(change, ino, { size: size ?? NaN });
    });
  }

  chmod(path: Path, mode: number): void {
    this.add('chmod', path, 'shrink', (change, at) => {
      if (!Number.isInteger(mode)) throw new DozeError('EINVAL', `${mode} is not a mode`);
      setAttributes(change, inoAt(change, at), { mode });
    });
  }

  mkdir(path: Path, mode = defaultDirectoryMode): void {
    this.add('make the directory', path, 'grow', (change, at) => {
      const { parent, name } = entryAt(change, at);
      makeDirectory(change, parent, name, mode, this.caller);
    });
  }

  rmdir(path: Path): void {
    this.add('remove', path, 'shrink', (change, at) => {
      const { parent, name } = entryAt(change, at);
      removeDirectory(change, parent, name);
    });
  }

  unlink(path: Path): void {
    this.add('remove', path, 'shrink', (change, at) => {
      const { parent, name } = entryAt(change, at);
      unlink(change, parent, name);
    });
  }

  rename(from: Path, to: Path): void {
    const newPath = bytesOf(to);
    this.add('rename', from, 'reserve', (change, at) => {
      const source = entryAt(change, at);
      const target = (source.inode && !isDirectory(source.inode.mode) ? fileEntryAt : entryAt)(change, newPath);
      rename(change, source.parent, source.name, target.parent, target.name, 0);
    });
  }

  link(existing: Path, path: Path): void {
    const newPath = bytesOf(path);
    this.add('link', existing, 'grow', (change, at) => {
      const { ino } = resolveExisting(change.inodes, change.aru, at, false);
      const { parent, name } = fileEntryAt(change, newPath);
      link(change, ino, parent, name);
    });
  }

  symlink(target: Path, path: Path): void {
    const text = bytesOf(target);
    this.add('make the symlink', path, 'grow', (change, at) => {
      const { parent, name } = fileEntryAt(change, at);
      makeSymlink(change, parent, name, text, this.caller);
    });
  }

  setXattr(path: Path, name: string, value: Data): void {
    const bytes = bytesOf(value);
    this.add('set an attribute of', path, 'grow', (change, at) => {
      setXattr(change, inoAt(change, at), bytesOf(name), bytes, 0, false);
    });
  }

  removeXattr(path: Path, name: string): void {
    this.add('remove an attribute of', path, 'shrink', (change, at) =>
      removeXattr(change, inoAt(change, at), bytesOf(name)),
    );
  }

  private add(action: string, path: Path, need: Need, step: (change: Change, path: Bytes) => void): void {
    if (this.sealed) throw new DozeError('EINVAL', 'the group has ended; add every change before its function returns');
    const bytes = bytesOf(path);
    this.needs.add(need);
    this.steps.push((change) => {
      try {
        step(change, bytes);
      } catch (error) {
        throw withPath(error, action, bytes);
      }
    });
  }
}
