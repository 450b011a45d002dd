// Each change of the library as a step, which can run alone or with others in one ARU.
import { constants } from 'node:fs';
import type { Need } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { isDirectory, isSymlink, permissionBits, S_IFREG } from '../base/modes.js';
import type { Caller, Ino } from '../base/types.js';
import { requireRegular, writeInTransaction } from '../ops/file-data.js';
import { link, makeDirectory, makeNode, makeSymlink, removeDirectory, unlink } from '../ops/namespace.js';
import { rename } from '../ops/rename.js';
import { setAttributes } from '../ops/setattr.js';
import { removeXattr, setXattr } from '../ops/xattrs.js';
import type { Inode } from '../records/inode.js';
import type { Transaction } from '../state/transaction.js';
import type { Data, Group, MkdirOptions, Mode, Path, WriteFileOptions } from './api.js';
import { checkOptions, modeOf, refuseOptions } from './arguments.js';
import { bufferOf, bytesOf, writingOf } from './conversions.js';
import { resolve, resolveExisting, withPath, type Resolved } from './paths.js';

const defaultDirectoryMode = 0o777;
const needsByStrictness: readonly Need[] = ['ordinary', 'grow', 'reserve', 'shrink'];

export const strictestOf = (needs: ReadonlySet<Need>): Need => needsByStrictness.filter((need) => needs.has(need))[0];

const entryAt = (transaction: Transaction, path: Bytes): Resolved =>
  resolve(transaction.inodes, transaction.aru, path, false);
const inoAt = (transaction: Transaction, path: Bytes): Ino =>
  resolveExisting(transaction.inodes, transaction.aru, path, true).ino;

/** The place for something new that is not a directory. */
function fileEntryAt(transaction: Transaction, path: Bytes): Resolved {
  const entry = entryAt(transaction, path);
  if (entry.slashed && !entry.inode) throw new DozeError('ENOTDIR', 'only a directory\'s path may end in "/"');
  return entry;
}

/** What open(2) does to the namespace: finds, creates or empties a regular file. */
export function prepareFile(transaction: Transaction, path: Bytes, flags: number, mode: number, caller: Caller): Inode {
  const { O_CREAT, O_EXCL, O_NOFOLLOW, O_TRUNC } = constants;
  const exclusive = flags & O_CREAT && flags & O_EXCL;
  const { parent, name, inode, slashed } = resolve(
    transaction.inodes,
    transaction.aru,
    path,
    !exclusive && !(flags & O_NOFOLLOW),
  );
  if (!inode) {
    if (!(flags & O_CREAT)) throw new DozeError('ENOENT', 'no such file');
    if (slashed) throw new DozeError('EISDIR', 'only a directory\'s path may end in "/"');
    return makeNode(transaction, parent, name, S_IFREG | (mode & permissionBits), 0, caller);
  }
  if (exclusive) throw new DozeError('EEXIST', 'it exists');
  if (isSymlink(inode.mode)) throw new DozeError('ELOOP', 'it is a symlink');
  requireRegular(inode);
  if (flags & O_TRUNC) setAttributes(transaction, inode.ino, { size: 0 });
  return transaction.load(inode.ino);
}

/** Copies its arguments, so the steps can run again after a wait. */
export class Steps implements Group {
  /** A step has asked to be durable on return. */
  syncs = false;
  private readonly steps: ((transaction: Transaction) => void)[] = [];
  private readonly needs = new Set<Need>(['shrink']);
  private sealed = false;

  constructor(private readonly caller: Caller) {}

  /** Takes no more steps, and says what the ones taken may draw on. */
  seal(): Need {
    this.sealed = true;
    return strictestOf(this.needs);
  }

  run(transaction: Transaction): void {
    for (const step of this.steps) step(transaction);
  }

  writeFile(path: Path, data: Data, options?: WriteFileOptions): void {
    const { buffer, mode, flags, where, syncs } = writingOf(data, options);
    const copy = Buffer.from(buffer);
    this.syncs ||= syncs;
    this.add('write', path, 'grow', (transaction, at) => {
      writeInTransaction(transaction, prepareFile(transaction, at, flags, mode, this.caller).ino, where, copy);
    });
  }

  write(path: Path, data: Data, position?: number): void {
    const copy = Buffer.from(bufferOf(data));
    this.add('write', path, 'grow', (transaction, at) =>
      writeInTransaction(transaction, inoAt(transaction, at), position ?? 'append', copy),
    );
  }

  truncate(path: Path, size: number): void {
    this.add('truncate', path, 'shrink', (transaction, at) => {
      const ino = inoAt(transaction, at);
      // A later step must not mistake buffered data that this one cuts for part of the file.
      if (this.steps.length > 1) transaction.pushAll(ino);
      setAttributes(transaction, ino, { size: size ?? NaN });
    });
  }

  chmod(path: Path, mode: Mode): void {
    this.add('chmod', path, 'shrink', (transaction, at) => {
      setAttributes(transaction, inoAt(transaction, at), { mode: modeOf(mode) });
    });
  }

  mkdir(path: Path, options?: MkdirOptions): void {
    const given =
      typeof options === 'object' ? checkOptions(options, { recursive: 'boolean', mode: null }) : { mode: options };
    const mode = modeOf(given.mode, defaultDirectoryMode);
    this.add('make the directory', path, 'grow', (transaction, whole) => {
      const above = given.recursive
        ? [...whole.matchAll(/[^/](?=\/+[^/])/g)].map(({ index }) => whole.slice(0, index + 1))
        : [];
      for (const at of [...above, whole]) {
        const found = given.recursive ? resolve(transaction.inodes, transaction.aru, at, true).inode : undefined;
        // A file on the way gives ENOTDIR at the next step.
        if (found && (isDirectory(found.mode) || at !== whole)) continue;
        const { parent, name } = entryAt(transaction, at);
        makeDirectory(transaction, parent, name, mode, this.caller);
      }
    });
  }

  rmdir(path: Path, options?: unknown): void {
    refuseOptions(options);
    this.add('remove', path, 'shrink', (transaction, at) => {
      const { parent, name } = entryAt(transaction, at);
      removeDirectory(transaction, parent, name);
    });
  }

  unlink(path: Path): void {
    this.add('remove', path, 'shrink', (transaction, at) => {
      const { parent, name } = entryAt(transaction, at);
      unlink(transaction, parent, name);
    });
  }

  rename(from: Path, to: Path): void {
    const newPath = bytesOf(to);
    this.add('rename', from, 'reserve', (transaction, at) => {
      const source = entryAt(transaction, at);
      const target = (source.inode && !isDirectory(source.inode.mode) ? fileEntryAt : entryAt)(transaction, newPath);
      rename(transaction, source.parent, source.name, target.parent, target.name, 0);
    });
  }

  link(existing: Path, path: Path): void {
    const newPath = bytesOf(path);
    this.add('link', existing, 'grow', (transaction, at) => {
      const { ino } = resolveExisting(transaction.inodes, transaction.aru, at, false);
      const { parent, name } = fileEntryAt(transaction, newPath);
      link(transaction, ino, parent, name);
    });
  }

  symlink(target: Path, path: Path): void {
    const text = bytesOf(target);
    this.add('make the symlink', path, 'grow', (transaction, at) => {
      const { parent, name } = fileEntryAt(transaction, at);
      makeSymlink(transaction, parent, name, text, this.caller);
    });
  }

  setXattr(path: Path, name: string, value: Data): void {
    const bytes = bytesOf(value);
    this.add('set an attribute of', path, 'grow', (transaction, at) => {
      setXattr(transaction, inoAt(transaction, at), bytesOf(name), bytes, 0, false);
    });
  }

  removeXattr(path: Path, name: string): void {
    this.add('remove an attribute of', path, 'shrink', (transaction, at) =>
      removeXattr(transaction, inoAt(transaction, at), bytesOf(name)),
    );
  }

  private add(action: string, path: Path, need: Need, step: (transaction: Transaction, path: Bytes) => void): void {
    if (this.sealed) throw new DozeError('EINVAL', 'the group has ended; add every change before its function returns');
    const bytes = bytesOf(path);
    this.needs.add(need);
    this.steps.push((transaction) => {
      try {
        step(transaction, bytes);
      } catch (error) {
        throw withPath(error, action, bytes);
      }
    });
  }
}
