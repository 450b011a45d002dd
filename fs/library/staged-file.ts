// An open unit's version of one file's data. What it writes goes to a nameless file, and so to the disks as any data
// does, and is freed with that file unless the unit ends.
import { constants } from 'node:fs';
import { attempt, type MaybePromise } from '../../journal/api/attempt.js';
import { maxListBytes, maxTransferBytes } from '../../journal/api/logical-disk.js';
import { maxFileBytes } from '../base/limits.js';
import { S_IFREG } from '../base/modes.js';
import type { Attributes, Handle, Ino, Time } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import { checkOffset, cutData, tooLarge, writeData } from '../ops/file-data.js';
import { dropPrivileges } from '../ops/privileges.js';
import { newInode } from '../records/inode.js';
import { statBlockBytes } from '../state/inode-store.js';
import { readOver } from '../state/overlays.js';
import type { Transaction } from '../state/transaction.js';
import { volumeOf } from '../../journal/api/keys.js';

export class StagedFile {
  /** A file that the unit makes is that nameless file itself, so its data is written only once. */
  readonly list: Ino;
  /** How much of the committed data no truncation has taken. */
  private keptBytes: number;
  private changedAt: Time | undefined;
  private opening: Promise<Handle> | undefined;
  private handle: Handle | undefined;

  constructor(
    private readonly files: FileSystem,
    readonly ino: Ino,
    private size: number,
    isNew: boolean,
  ) {
    this.list = isNew ? ino : files.inodes.disk.allocateId(volumeOf(ino));
    this.keptBytes = size;
  }

  describe(stored: Attributes): Attributes {
    const { size, changedAt } = this;
    return changedAt
      ? { ...stored, size, blocks: Math.ceil(size / statBlockBytes), mtime: changedAt, ctime: changedAt }
      : stored;
  }

  read(offset: number, into: Buffer): MaybePromise<number> {
    return attempt(() => {
      checkOffset(offset);
      const count = Math.min(into.length, maxTransferBytes, this.size - offset);
      if (count <= 0) return 0;
      const layers = { top: this.list, bottom: this.ino, bottomBytes: this.keptBytes };
      return readOver(this.files.inodes.disk, layers, offset, into.subarray(0, count)).then(() => count);
    });
  }

  async write(where: number | 'append', data: Buffer): Promise<number> {
    const { inodes, handles } = this.files;
    const handle = await this.open();
    return attempt(() => {
      const offset = where === 'append' ? this.size : where;
      const count = writeData(inodes, handles.get(handle), offset, data);
      if (count > 0) [this.size, this.changedAt] = [Math.max(this.size, offset + count), inodes.now()];
      return count;
    });
  }

  async truncate(size: number): Promise<void> {
    if (size > maxFileBytes) throw tooLarge();
    checkOffset(size);
    if (this.opening) await this.open().then(() => this.files.setattr(this.list, { size }));
    [this.size, this.keptBytes, this.changedAt] = [size, Math.min(size, this.keptBytes), this.files.inodes.now()];
  }

  /** Makes this version the file's own. Call it after the unit's other steps. May wait. */
  apply(transaction: Transaction): void {
    const { ino, list, handle } = this;
    const { aru, inodes, orphans } = transaction;
    if (!this.changedAt && !handle) return;
    for (const it of [ino, list]) transaction.pushAll(it);
    const inode = inodes.find(aru, ino);
    if (!inode) return;
    if (list !== ino) {
      inodes.overlays.requireFolded(ino);
      if (this.keptBytes < inode.size) cutData(transaction, ino, this.keptBytes, maxListBytes);
      if (handle) inodes.overlays.add(aru, ino, list);
      dropPrivileges(aru, inode, false);
    } else if (handle) {
      inode.storedBytes = inodes.load(inodes.shown, list).storedBytes;
      if (inode.nlink > 0) orphans.adopt(aru, ino);
    }
    inode.size = this.size;
    inode.mtime = transaction.now;
    transaction.save(inode);
  }

  release(): void {
    if (this.handle) this.files.release(this.handle);
  }

  private open(): Promise<Handle> {
    const { files } = this;
    const make = (transaction: Transaction): Handle => {
      const inode = newInode(this.list, files.inodes.disk.epoch, S_IFREG, { uid: 0, gid: 0 }, transaction.now);
      files.orphans.holdNameless(transaction.aru, inode);
      return files.handles.open(inode, constants.O_WRONLY, transaction);
    };
    return (this.opening ??= (async () => (this.handle = await files.transact('grow', make)))().catch(
      (error: unknown) => {
        this.opening = undefined;
        throw error;
      },
    ));
  }
}
