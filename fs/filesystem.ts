// POSIX on inode numbers, over a logical disk. Permission checks and file locks are the kernel's job.
// - Each operation runs synchronously and ends at most one ARU, so it is atomic and needs no lock.
// - One that the caches can answer returns its result; only one that must wait returns a promise.
// - A failure is a DozeError, thrown or rejected. An inode that no longer exists gives ESTALE.
import { constants } from 'node:fs';
import { attempt, unlessWaiting, type MaybePromise } from '../journal/api/attempt.js';
import { rootId, volumeOf } from '../journal/api/keys.js';
import type { Need } from '../journal/api/logical-disk.js';
import { DiskWithPast } from '../journal/api/past.js';
import { DozeError, messageOf } from '../layout/base/errors.js';
import type { Clock } from '../layout/base/host.js';
import type { Bytes } from '../layout/base/packing.js';
import { blockBytes } from '../layout/disk/disk.js';
import { maxNameBytes } from './base/limits.js';
import { isDirectory, isRegular, permissionBits, S_IFDIR, S_IFREG } from './base/modes.js';
import type {
  AttributeChanges,
  Attributes,
  Caller,
  Created,
  DirectoryEntry,
  DirectoryEntryPlus,
  FileSystemOptions,
  Handle,
  Ino,
  Manners,
  ReadOptions,
  Requester,
  Statistics,
  WriteOptions,
} from './base/types.js';
import { cardOf } from './ops/cards.js';
import { cloneRange, cloneSome } from './ops/clone.js';
import { copyRange, type RangeCopy } from './ops/copy-range.js';
import { listDirectory, lookUp, pathOf, pathsOf } from './ops/directory.js';
import { allocate, needOfAllocation, readData, seek, writeData } from './ops/file-data.js';
import {
  link,
  makeDirectory,
  makeNameless,
  makeNode,
  makeSymlink,
  readTarget,
  removeDirectory,
  unlink,
} from './ops/namespace.js';
import { growthFor } from './ops/privileges.js';
import { rename, renameAll, type Renaming } from './ops/rename.js';
import { setAttributes } from './ops/setattr.js';
import { getXattr, isPinned, listXattrs, removeXattr, setXattr } from './ops/xattrs.js';
import { fileFlagsOf, setFileFlags } from './records/file-flags.js';
import { Flag, newInode, storedInode, type Inode } from './records/inode.js';
import { numberOfSubject } from './records/quota.js';
import { repair } from './repair/repair.js';
import { AccessTimes } from './state/access-times.js';
import type { PageCache } from './state/cached-holes.js';
import { Handles, opensForWriting } from './state/handles.js';
import { Inodes } from './state/inode-store.js';
import { ListingEnds } from './state/listing-ends.js';
import { Orphans } from './state/orphans.js';
import { ShownDisk } from './state/shown-disk.js';
import { transact, type Transaction } from './state/transaction.js';
import { Volumes } from './volumes/volumes.js';
import { Workshop } from './volumes/workshop.js';

const rootMode = S_IFDIR | 0o755;

export class FileSystem {
  readonly inodes: Inodes;
  readonly orphans: Orphans;
  readonly handles: Handles;
  readonly volumes: Volumes;
  manners: Manners;
  private readonly shown: ShownDisk;
  private readonly accessTimes: AccessTimes;
  private readonly listingEnds = new ListingEnds();

  private constructor(
    private readonly disk: DiskWithPast,
    clock: Clock,
    private readonly options: FileSystemOptions,
  ) {
    this.manners = options;
    this.inodes = new Inodes(disk, clock);
    this.shown = this.inodes.shown;
    this.orphans = new Orphans(this.inodes, options.warn);
    this.handles = new Handles(this.orphans, this.inodes);
    this.volumes = new Volumes(new Workshop(this.inodes, this.orphans, this.handles, options.warn));
    this.accessTimes = new AccessTimes(this.inodes, () => this.manners);
    disk.owner = {
      listChanged: (aru, list, addedBytes, writtenEnd) => this.inodes.dataChanged(aru, list, addedBytes, writtenEnd),
      listClean: (list) => this.inodes.dataClean(list),
      isPinned: (list) => isPinned(disk, storedInode(disk, list)),
      sizeOf: (list) => storedInode(disk, list)?.size ?? 0,
      isOpen: (list) => this.handles.isWritten(list),
      isInFlux: (list) => !this.inodes.volumes.isChangeable(list),
      cardOf: (id) => cardOf(this.inodes, id, this.handles.isWritten(id)),
      deleting: () => this.orphans.deleting,
    };
  }

  static async open(disk: DiskWithPast, clock: Clock, options: FileSystemOptions): Promise<FileSystem> {
    const files = new FileSystem(disk, clock, options);
    await files.resume();
    return files;
  }

  /** Finishes what earlier mounts left. Call it again when a read-only disk has become writable. */
  async resume(): Promise<void> {
    const { disk, inodes, orphans, options } = this;
    const owner = options.rootOwner ?? { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };
    inodes.unwrittenRoot = undefined;
    await this.volumes.load().catch(this.doWithout('A volume may show part of a rollback or of a transfer'));
    await repair(inodes, orphans, owner, options.warn, this.volumes);
    if (!(await attempt(() => inodes.find(this.shown, rootId)))) {
      const root = { ...newInode(rootId, 0, rootMode, owner, inodes.now()), parent: rootId, nlink: 2 };
      if (disk.readOnly) inodes.unwrittenRoot = root;
      else await this.transact('shrink', (transaction) => transaction.save(root));
    }
    await inodes.overlays
      .resume()
      .catch(this.doWithout('A file that a unit changed just before a crash may show part of that change'));
    if (disk.readOnly) return;
    orphans.sweep();
    this.volumes.resume();
  }

  /** Writing on could put old bytes over newer ones. A read-only mount is how a damaged pool is rescued, so it must open. */
  private doWithout(consequence: string): (error: unknown) => void {
    return (error) => {
      if (!this.disk.readOnly) throw error;
      this.options.warn?.(`${consequence}: ${messageOf(error)}`);
    };
  }

  get readOnly(): boolean {
    return this.disk.readOnly;
  }

  /** Drops every reference and makes everything durable. The caller closes the disk afterwards. */
  async close(): Promise<void> {
    this.volumes.close();
    await this.accessTimes.settled();
    await this.inodes.overlays.close();
    await this.orphans.close();
    if (!this.disk.readOnly) await this.disk.syncAll();
  }

  /** A driver says that a kernel caches this filesystem's pages, and so lets programs map them. */
  cachedBy(cache: PageCache): void {
    this.inodes.cachedHoles.cache = cache;
  }

  syncAll(): Promise<void> {
    return this.disk.syncAll();
  }

  /** One of an inode's paths, starting with "/", or undefined if it has none. */
  async pathOf(ino: Ino): Promise<Bytes | undefined> {
    return attempt(() => pathOf(this.inodes, ino));
  }

  /** Every path of a file that is no directory. */
  async pathsOf(ino: Ino): Promise<Bytes[]> {
    return attempt(() => pathsOf(this.inodes, ino));
  }

  /** Runs `operation` in one ARU, and again from the start whenever it has to wait. */
  transact<T>(need: Need, operation: (transaction: Transaction) => T): MaybePromise<T> {
    const done = transact(this.inodes, this.orphans, need, operation);
    if (!this.manners.syncChanges) return done;
    return Promise.resolve(done).then(async (result) => (await this.disk.flush(), result));
  }

  /** Counts one reference. No other method does, so a driver calls it for each entry that it gives the kernel. */
  retain(ino: Ino): void {
    this.orphans.retain(ino);
  }

  /** Never throws. A file that has no name is deleted with its last reference. */
  forget(ino: Ino, count: number): void {
    this.handles.forget(ino, count);
  }

  /** Undefined if there is no such name. "." works on any inode and ".." on a directory, for file handles. */
  lookup(parent: Ino, name: Bytes): MaybePromise<Attributes | undefined> {
    return attempt(() => {
      const inode = lookUp(this.inodes, this.shown, parent, name);
      if (inode?.nlink === 0 && !this.orphans.isReferenced(inode.ino)) {
        throw new DozeError('ESTALE', `inode ${inode.ino} has been deleted`);
      }
      return inode && this.inodes.attributesOf(inode);
    });
  }

  getattr(ino: Ino): MaybePromise<Attributes> {
    return attempt(() => this.attributesOf(ino));
  }

  setattr(ino: Ino, changes: AttributeChanges): MaybePromise<Attributes> {
    // Read afterwards: sizes and blocks are known only once a cut has been applied.
    const done = this.transact('shrink', (transaction) => setAttributes(transaction, ino, changes));
    return done?.then(() => this.getattr(ino)) ?? this.getattr(ino);
  }

  readlink(ino: Ino): MaybePromise<Bytes> {
    return attempt(() => {
      const inode = this.inodes.load(this.shown, ino);
      const target = readTarget(this.shown, inode);
      this.accessTimes.touch(inode);
      return target;
    });
  }

  /** Makes a regular file, device, FIFO or socket, as the type bits of `mode` say. */
  mknod(parent: Ino, name: Bytes, mode: number, rdev: number, caller: Caller): MaybePromise<Attributes> {
    return this.describe(growthFor(caller), (transaction) => makeNode(transaction, parent, name, mode, rdev, caller));
  }

  mkdir(parent: Ino, name: Bytes, mode: number, caller: Caller): MaybePromise<Attributes> {
    return this.describe(growthFor(caller), (transaction) => makeDirectory(transaction, parent, name, mode, caller));
  }

  symlink(parent: Ino, name: Bytes, target: Bytes, caller: Caller): MaybePromise<Attributes> {
    return this.describe(growthFor(caller), (transaction) => makeSymlink(transaction, parent, name, target, caller));
  }

  link(ino: Ino, parent: Ino, name: Bytes, requester?: Requester): MaybePromise<Attributes> {
    return this.describe(growthFor(requester), (transaction) => link(transaction, ino, parent, name));
  }

  unlink(parent: Ino, name: Bytes): MaybePromise<void> {
    return this.transact('shrink', (transaction) => unlink(transaction, parent, name));
  }

  rmdir(parent: Ino, name: Bytes): MaybePromise<void> {
    return this.transact('shrink', (transaction) => removeDirectory(transaction, parent, name));
  }

  /** `flags` are those of renameat2(2). */
  rename(parent: Ino, name: Bytes, newParent: Ino, newName: Bytes, flags: number, caller?: Caller): MaybePromise<void> {
    return this.transact('reserve', (transaction) =>
      rename(transaction, parent, name, newParent, newName, flags, caller),
    );
  }

  /** In one ARU, which follows their files' data. For a directory, that takes all buffered data. */
  async renameAll(renamings: readonly Renaming[]): Promise<void> {
    const sources = await Promise.all(renamings.map(async ({ source }) => this.getattr(source)));
    if (sources.some(({ mode }) => isDirectory(mode))) await this.disk.syncAll();
    await Promise.all(sources.map(async ({ ino }) => this.disk.push(ino)));
    await this.transact('reserve', (transaction) => renameAll(transaction, renamings));
  }

  /** Makes a regular file and opens it. EEXIST if the name is taken, with or without O_EXCL. */
  create(parent: Ino, name: Bytes, mode: number, flags: number, caller: Caller): MaybePromise<Created> {
    return this.opened(flags, caller, (transaction) =>
      makeNode(transaction, parent, name, S_IFREG | (mode & permissionBits), 0, caller),
    );
  }

  /** O_TMPFILE. */
  createNameless(parent: Ino, mode: number, flags: number, caller: Caller): MaybePromise<Created> {
    return this.opened(flags, caller, (transaction) => makeNameless(transaction, parent, mode, caller));
  }

  /** Heeds the access mode, O_TRUNC and O_DUR. Directories need no handle. */
  open(ino: Ino, flags: number): MaybePromise<Handle> {
    if (flags & constants.O_TRUNC) {
      return this.transact('shrink', (transaction) => {
        if (isRegular(transaction.load(ino).mode)) setAttributes(transaction, ino, { size: 0 });
        return this.handles.open(transaction.load(ino), flags, transaction);
      });
    }
    return attempt(() => {
      if (opensForWriting(flags)) this.inodes.requireWritable();
      return this.handles.open(this.inodes.load(this.shown, ino), flags);
    });
  }

  /** Never throws. */
  release(handle: Handle): void {
    this.handles.release(handle);
  }

  /** Fills at most `maxTransferBytes` of `into`, and returns how many. Fewer means the end of the file. */
  read(ino: Ino, offset: number, into: Buffer, { forCache = false, noAtime }: ReadOptions = {}): MaybePromise<number> {
    return attempt(() => {
      const inode = this.inodes.load(this.shown, ino);
      const count = readData(this.inodes, inode, offset, into, forCache);
      if (!noAtime) this.accessTimes.touch(inode);
      return count;
    });
  }

  /**
   * Fills `into` for the kernel's cache, and returns how many bytes. It gives none that memory lacks, and none of a
   * file whose next read must reach us, to set its access time.
   */
  offerForCache(ino: Ino, offset: number, into: Buffer): number {
    const { inodes } = this;
    const inode = unlessWaiting(() => inodes.find(this.shown, ino));
    if (
      !inode?.nlink ||
      (this.manners.atime && !(inode.flags & Flag.noAtime)) ||
      inodes.overlays.has(ino) ||
      !this.shown.isLive(ino)
    )
      return 0;
    const part = into.subarray(0, Math.max(0, inodes.sizeOf(inode) - offset));
    return this.disk.readIfCached(ino, offset, part, (from, to) => inodes.cachedHoles.cached(ino, from, to))
      ? part.length
      : 0;
  }

  /**
   * Takes at most `maxTransferBytes` of `data`, and returns how many. `data` must stay unchanged until the result
   * has settled. O_APPEND and O_SYNC on the handle are ignored: the kernel picks the offset and sends FSYNC itself.
   */
  write(handle: Handle, offset: number | 'append', data: Buffer, options?: WriteOptions): MaybePromise<number> {
    return attempt(() => writeData(this.inodes, this.handles.get(handle), offset, data, options));
  }

  /** The kernel sends no FSYNC after this, as it does after a write that must be durable. */
  async copyRange(source: Ino, target: Handle, copy: RangeCopy): Promise<number> {
    const file = this.handles.get(target);
    const { inodes, disk } = this;
    if (!disk.past.isEnabled) await disk.past.offerToEnable();
    const count = disk.past.isEnabled
      ? await cloneRange(inodes, copy, (rest) =>
          this.transact(growthFor(copy.requester), (transaction) => cloneSome(transaction, source, file, rest)),
        )
      : await copyRange(inodes, source, file, copy);
    if (file.syncs || this.manners.syncChanges) await this.fsync(file.ino);
    return count;
  }

  /** Serves fdatasync too. */
  fsync(ino: Ino): MaybePromise<void> {
    this.inodes.keptTimes.release(ino);
    return this.disk.sync(ino);
  }

  fsyncDirectory(): MaybePromise<void> {
    return this.disk.flush();
  }

  /** A log cannot set space aside for later writes, so this checks that there is room now and reserves nothing. */
  fallocate(ino: Ino, mode: number, offset: number, length: number, requester?: Requester): MaybePromise<void> {
    return this.transact(needOfAllocation(mode), (transaction) =>
      allocate(transaction, ino, mode, offset, length, requester),
    );
  }

  /** SEEK_DATA and SEEK_HOLE. */
  async seek(ino: Ino, offset: number, what: 'data' | 'hole'): Promise<number> {
    return seek(this.inodes, ino, offset, what);
  }

  /** Up to `limit` entries, "." and ".." among them. Start at offset 0; an empty result is the end. */
  readdir(ino: Ino, offset: number, limit: number, options?: ReadOptions): MaybePromise<DirectoryEntry[]> {
    return attempt(() => this.list(ino, offset, limit, options));
  }

  readdirPlus(ino: Ino, offset: number, limit: number, options?: ReadOptions): MaybePromise<DirectoryEntryPlus[]> {
    return attempt(() =>
      this.list(ino, offset, limit, options).map((entry) => ({ ...entry, attributes: this.attributesOf(entry.ino) })),
    );
  }

  /** Undefined if there is no such attribute. */
  getxattr(ino: Ino, name: Bytes): MaybePromise<Bytes | undefined> {
    return attempt(() => getXattr(this.shown, this.inodes.load(this.shown, ino), name));
  }

  /** `flags` is 0, XATTR_CREATE or XATTR_REPLACE. `killSgid` is FUSE_SETXATTR_ACL_KILL_SGID. */
  setxattr(
    ino: Ino,
    name: Bytes,
    value: Bytes,
    flags: number,
    killSgid = false,
    requester?: Requester,
  ): MaybePromise<void> {
    return this.transact(growthFor(requester), (transaction) =>
      setXattr(transaction, ino, name, value, flags, killSgid),
    );
  }

  /** Only root is shown the names in `trusted.`. */
  listxattr(ino: Ino, callerUid: number): MaybePromise<Bytes[]> {
    return attempt(() => listXattrs(this.shown, this.inodes.load(this.shown, ino), callerUid));
  }

  removexattr(ino: Ino, name: Bytes): MaybePromise<void> {
    return this.transact('shrink', (transaction) => removeXattr(transaction, ino, name));
  }

  /** Those of chattr(1), as FS_IOC_GETFLAGS gives them. */
  fileFlags(ino: Ino): MaybePromise<number> {
    return attempt(() => fileFlagsOf(this.inodes.load(this.shown, ino)));
  }

  setFileFlags(ino: Ino, flags: number, requester: Pick<Requester, 'uid'>): MaybePromise<void> {
    return this.transact('shrink', (transaction) => {
      const inode = transaction.load(ino);
      setFileFlags(inode, flags, requester);
      transaction.save(inode);
    });
  }

  /** Within the quota of the inode's volume, if that has one. */
  statfs(ino: Ino = rootId): Statistics {
    const { totalBytes, freeBytes } = this.disk.space();
    const volume = volumeOf(ino);
    const quota = this.inodes.quotas.of(volume).get(numberOfSubject({ volume, kind: 'volume', id: 0 }));
    const { limitBytes = Infinity, usedBytes = 0 } = quota ?? {};
    const blocksOf = (bytes: number, most: number): number =>
      Math.floor(Math.max(0, Math.min(bytes, most)) / blockBytes);
    return {
      blockBytes,
      totalBlocks: blocksOf(totalBytes, limitBytes),
      freeBlocks: blocksOf(freeBytes, limitBytes - usedBytes),
      availableBlocks: blocksOf(freeBytes - this.disk.rootBytes, limitBytes - usedBytes),
      maxNameBytes,
    };
  }

  private attributesOf(ino: Ino): Attributes {
    return this.inodes.attributesOf(this.inodes.load(this.shown, ino));
  }

  private list(ino: Ino, offset: number, limit: number, options?: ReadOptions): DirectoryEntry[] {
    const directory = this.inodes.load(this.shown, ino);
    const entries = listDirectory(this.shown, directory, offset, limit, this.listingEnds.endFor(directory, offset));
    if (!options?.noAtime) this.accessTimes.touch(directory);
    return entries;
  }

  private opened(flags: number, caller: Caller, make: (transaction: Transaction) => Inode): MaybePromise<Created> {
    return this.transact(growthFor(caller), (transaction) => {
      const inode = make(transaction);
      return { attributes: this.inodes.attributesOf(inode), handle: this.handles.open(inode, flags, transaction) };
    });
  }

  private describe(need: Need, operation: (transaction: Transaction) => Inode): MaybePromise<Attributes> {
    return this.transact(need, (transaction) => this.inodes.attributesOf(operation(transaction)));
  }
}
