// What each request means: decode it, call the FileSystem, encode the result.
// An inode is retained once for each entry that the kernel takes, and let go only by FORGET.
import { constants } from 'node:os';
import * as reply from './replies.js';
import * as request from './requests.js';
import type { MaybePromise } from '../../../journal/api/attempt.js';
import type { Attributes, Created, DirectoryEntry, Handle, Ino, ReadOptions } from '../../base/types.js';
import type { FileSystem } from '../../filesystem.js';
import { ioctl } from './ioctls.js';
import type { KernelCache } from './kernel-cache.js';
import type { Message } from './message.js';
import type { Operation } from './operation.js';
import { PartialPages } from './partial-pages.js';
import { Feature, Opcode, renameLooksUpMinorVersion, safeStoreMinorVersion } from './protocol.js';
import { RenameGroups } from './rename-groups.js';
import { maxTransferBytes } from '../../../journal/api/logical-disk.js';
import { asFault } from '../../../layout/base/errors.js';
import { snapshotsName } from '../../base/inos.js';
import { Desk } from './desk.js';

/** How a kind of result is sent, whichever request it answers. */
type Answer<T> = Omit<Operation<T>, 'run'>;

const empty: Answer<void> = { encode: () => undefined };
const silent: Answer<void> = {};

const isDot = ({ name }: DirectoryEntry): boolean => name === '.' || name === '..';
/** Names are rarely longer, so a listing asks for as many entries as would fit with this one. */
const typicalName = 'x'.repeat(8);

/** As much of a directory as fits in the reply. */
function listing<T extends DirectoryEntry>(
  m: Message,
  plus: boolean,
  list: (offset: number, limit: number, options: ReadOptions) => MaybePromise<T[]>,
): MaybePromise<T[]> {
  const read = request.decodeRead(m);
  // The kernel asks for so many pages, however large they are.
  let room = Math.min(m.wantedBytes, maxTransferBytes);
  const entries = list(read.offset, Math.ceil(room / reply.direntBytes(typicalName, plus)), read);
  const fitting = (all: T[]): T[] => all.filter(({ name }) => (room -= reply.direntBytes(name, plus)) >= 0);
  return entries instanceof Promise ? entries.then(fitting) : fitting(entries);
}

/** An inode that cannot be read must not hide the names beside it. */
function listedPlus(fs: FileSystem, ...how: Parameters<FileSystem['readdir']>): MaybePromise<reply.ListedEntry[]> {
  const listed = fs.readdirPlus(...how);
  return listed instanceof Promise ? listed.catch((error: unknown) => (asFault(error), fs.readdir(...how))) : listed;
}

function answersOf(fs: FileSystem, groups: RenameGroups, pages: PartialPages) {
  function latest(old: Attributes): Attributes {
    try {
      const now = fs.getattr(old.ino);
      if (!(now instanceof Promise)) return now;
      // An inode that had just been changed would be in memory.
      now.catch(() => undefined);
    } catch {
      // The request itself succeeded, so its own result stands.
    }
    return old;
  }

  const attributes: Answer<Attributes> = { encode: reply.encodeAttributes, refresh: latest };
  const entry: Answer<Attributes | undefined> = {
    encode: (m, found) => reply.encodeEntry(m, found, !m.isFleeting && !groups.forbidsCaching),
    refresh: (found) => found && latest(found),
    settle(found, taken) {
      if (found && taken) fs.retain(found.ino);
    },
  };
  const opened: Answer<Handle> = {
    // The kernel lets an append-only file be mapped. We refuse those stores, and they must not live on in its cache.
    encode: (m, handle) => reply.encodeOpenFile(m, handle, !fs.handles.get(handle).appendOnly),
    settle(handle, taken) {
      if (taken) pages.opened(fs.handles.get(handle).ino);
      else fs.release(handle);
    },
  };
  const created: Answer<Created> = {
    encode(m, { attributes, handle }) {
      reply.encodeEntry(m, attributes, !groups.forbidsCaching);
      reply.encodeOpenFile(m, handle);
    },
    settle({ attributes, handle }, taken) {
      if (!taken) return fs.release(handle);
      fs.retain(attributes.ino);
      pages.opened(attributes.ino);
    },
  };
  const entries: Answer<reply.ListedEntry[]> = {
    encode: (m, all) => reply.encodeListingPlus(m, all, !m.isFleeting && !groups.forbidsCaching),
    refresh: (all) => all.map((one) => ({ ...one, attributes: one.attributes && latest(one.attributes) })),
    settle(all, taken) {
      if (taken) for (const one of all) if (one.attributes && !isDot(one)) fs.retain(one.ino);
    },
  };
  return { attributes, entry, opened, created, entries };
}

/** Indexed by opcode. FLUSH, INTERRUPT and POLL get ENOSYS, after which the kernel stops asking and does without. */
export function operationsOf(
  fs: FileSystem,
  { features, minor }: reply.Agreement,
  cache: KernelCache,
  desk: Desk,
): Operation[] {
  const groups = new RenameGroups(fs, cache, minor >= renameLooksUpMinorVersion);
  const pages = new PartialPages(fs, cache, minor >= safeStoreMinorVersion);
  const { attributes, entry, opened, created, entries } = answersOf(fs, groups, pages);
  const table: Operation[] = [];
  function on<T>(opcode: Opcode, { encode, refresh, settle }: Answer<T>, run: Operation<T>['run']): void {
    // Every operation gets the same shape, which keeps the connection's calls fast.
    table[opcode] = { run, encode, refresh, settle };
  }

  function forget(references: { ino: Ino; count: number }[]): void {
    for (const { ino, count } of references) fs.forget(ino, count);
  }
  on(Opcode.FORGET, silent, (m) => forget(request.decodeForget(m)));
  on(Opcode.BATCH_FORGET, silent, (m) => forget(request.decodeBatchForget(m)));
  on(Opcode.NOTIFY_REPLY, silent, (m) => cache.retrieved(m));
  on(Opcode.LOOKUP, entry, (m) => {
    const name = m.name();
    m.isFleeting ||= name === snapshotsName;
    return fs.lookup(m.ino, name);
  });
  on(Opcode.GETATTR, attributes, (m) => fs.getattr(m.ino));
  on(Opcode.STATX, { ...attributes, encode: reply.encodeStatx }, (m) => fs.getattr(m.ino));
  on(Opcode.IOCTL, { encode: reply.encodeIoctl }, (m) => ioctl(fs, groups, cache, m));
  on(Opcode.SETATTR, attributes, (m) => fs.setattr(m.ino, request.decodeSetattr(m)));
  on(Opcode.READLINK, { encode: reply.encodeBytes }, (m) => fs.readlink(m.ino));
  on(Opcode.STATFS, { encode: reply.encodeStatistics }, (m) => fs.statfs(m.ino));

  on(Opcode.MKNOD, entry, (m) => {
    const { name, mode, rdev, caller } = request.decodeMknod(m);
    return fs.mknod(m.ino, name, mode, rdev, caller);
  });
  on(Opcode.MKDIR, entry, (m) => {
    const { name, mode, caller } = request.decodeMkdir(m);
    return fs.mkdir(m.ino, name, mode, caller);
  });
  on(Opcode.SYMLINK, entry, (m) => {
    const { name, target, caller } = request.decodeSymlink(m);
    return fs.symlink(m.ino, name, target, caller);
  });
  on(Opcode.LINK, entry, (m) => {
    const { ino, name } = request.decodeLink(m);
    return fs.link(ino, m.ino, name, m);
  });
  on(Opcode.UNLINK, empty, (m) => fs.unlink(m.ino, m.name()));
  on(Opcode.RMDIR, empty, (m) => fs.rmdir(m.ino, m.name()));
  for (const opcode of [Opcode.RENAME, Opcode.RENAME2]) {
    on(opcode, empty, (m) => {
      const { name, newParent, newName, flags } = request.decodeRename(m);
      return (
        groups.note(m, { parent: m.ino, name, newParent, newName }) ??
        fs.rename(m.ino, name, newParent, newName, flags, request.callerOf(m, 0))
      );
    });
  }

  on(Opcode.CREATE, created, (m) => {
    const { name, mode, flags, caller } = request.decodeCreate(m);
    return fs.create(m.ino, name, mode, flags, caller);
  });
  on(Opcode.TMPFILE, created, (m) => {
    const { mode, flags, caller } = request.decodeCreate(m);
    return fs.createNameless(m.ino, mode, flags, caller);
  });
  on(Opcode.OPEN, opened, (m) => fs.open(m.ino, m.u32()));
  on(Opcode.RELEASE, empty, (m) => {
    pages.released(m.ino);
    fs.release(request.decodeRelease(m));
  });
  on(Opcode.READ, { encode: reply.encodeData }, (m) => {
    const read = request.decodeRead(m);
    return fs.read(m.ino, read.offset, m.room(m.wantedBytes), read);
  });
  on(Opcode.WRITE, { encode: reply.encodeNumber }, (m) => {
    const write = request.decodeWrite(m);
    if (!write.isDirect) pages.written(m.ino, write.offset, write.offset + write.data.length);
    return fs.write(write.handle, write.offset, write.data, write);
  });
  on(Opcode.FALLOCATE, empty, (m) => {
    const { mode, offset, length } = request.decodeFallocate(m);
    return fs.fallocate(m.ino, mode, offset, length, m);
  });
  on(Opcode.COPY_FILE_RANGE, { encode: reply.encodeNumber }, (m) => {
    const copy = request.decodeCopy(m);
    return fs.copyRange(m.ino, copy.target, copy);
  });
  on(Opcode.LSEEK, { encode: reply.encodeNumber }, (m) => {
    const { offset, what } = request.decodeSeek(m);
    return fs.seek(m.ino, offset, what);
  });

  on(Opcode.FSYNC, empty, (m) => fs.fsync(m.ino));
  on(Opcode.FSYNCDIR, empty, () => fs.fsyncDirectory());
  on(Opcode.SYNCFS, empty, () => fs.syncAll());
  on(Opcode.DESTROY, empty, () => fs.syncAll());

  // Directories need no handle. A kernel that is told so saves two requests for each, and still sends FSYNCDIR.
  const declineOpen = (): number => constants.errno.ENOSYS;
  const openDirectory = features & Feature.NO_OPENDIR_SUPPORT ? declineOpen : reply.encodeOpenDirectory;
  on(Opcode.OPENDIR, { encode: openDirectory }, () => undefined);
  on(Opcode.RELEASEDIR, empty, () => undefined);
  on(Opcode.READDIR, { encode: reply.encodeListing }, (m) => listing(m, false, (...how) => fs.readdir(m.ino, ...how)));
  on(Opcode.READDIRPLUS, entries, (m) => listing(m, true, (...how) => listedPlus(fs, m.ino, ...how)));

  on(Opcode.GETXATTR, { encode: reply.encodeXattr }, (m) => {
    const name = request.decodeXattrQuery(m).name();
    return desk.collect(m, name) ?? fs.getxattr(m.ino, name);
  });
  on(Opcode.LISTXATTR, { encode: reply.encodeXattrNames }, (m) => fs.listxattr(m.ino, request.decodeXattrQuery(m).uid));
  on(Opcode.REMOVEXATTR, empty, (m) => fs.removexattr(m.ino, m.name()));
  on(Opcode.SETXATTR, empty, (m) => {
    const { name, value, flags, killSgid } = request.decodeSetxattr(m, (features & Feature.SETXATTR_EXT) !== 0);
    return desk.leave(m, name, value) ? undefined : fs.setxattr(m.ino, name, value, flags, killSgid, m);
  });
  return table;
}
