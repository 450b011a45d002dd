// An open unit's version of one file's data. What it writes goes to a nameless file, and so to the disks as any data
// does, and is freed with that file unless the unit ends. A small new file waits in memory instead, and goes into the
// unit's own commit record.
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

/** What the files of one unit may still keep in memory. All of it must fit a record, beside the unit's other changes. */
export class Allowance {
  bytes = 64 << 10;
}

/** What a blob costs a record beside its data, generously. */
const bytesPerHeldFile = 1024;

export class StagedFile {
  /** A file that the unit makes is that nameless file itself, so its data is written only once. */
  readonly list: Ino;
  /** How much of the committed data no truncation has taken. */
  private keptBytes: number;
  private changedAt: Time | undefined;
  /** All of its data, until that goes to the nameless file. */
  private held: Buffer | undefined;
  private opening: Promise<Handle> | undefined;
  private handle: Handle | undefined;

  constructor(
    private readonly files: FileSystem,
    readonly ino: Ino,
    private size: number,
    isNew: boolean,
    private readonly allowance: Allowance,
  ) {
    if (isNew && !files.inodes.quotas.covers(ino)) this.held = Buffer.alloc(0);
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
      if (this.held) return this.held.copy(into, 0, offset, offset + count);
      const layers = { top: this.list, bottom: this.ino, bottomBytes: this.keptBytes };
      return readOver(this.files.inodes.disk, layers, offset, into.subarray(0, count)).then(() => count);
    });
  }

  async write(where: number | 'append', data: Buffer): Promise<number> {
    const { inodes, handles } = this.files;
    if (this.hold(where === 'append' ? this.size : where, data)) return data.length;
    const handle = await this.open();
    return attempt(() => {
      this.storeHeld(handle);
      const offset = where === 'append' ? this.size : where;
      const count = writeData(inodes, handles.get(handle), offset, data);
      if (count > 0) [this.size, this.changedAt] = [Math.max(this.size, offset + count), inodes.now()];
      return count;
    });
  }

  async truncate(size: number): Promise<void> {
    if (size > maxFileBytes) throw tooLarge();
    checkOffset(size);
    if (this.opening || (this.held?.length && size > this.held.length)) {
      const handle = await this.open();
      await attempt(() => this.storeHeld(handle));
      await this.files.setattr(this.list, { size });
    }
    this.held = this.held && size <= this.held.length ? this.held.subarray(0, size) : undefined;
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
    if (this.held?.length && inode.nlink > 0) {
      aru.write(ino, 0, this.held);
      inodes.selfSizing.add(aru);
    }
    inode.size = this.size;
    inode.mtime = transaction.now;
    transaction.save(inode);
  }

  release(): void {
    if (this.handle) this.files.release(this.handle);
  }

  /** False if the write must go to the nameless file. */
  private hold(offset: number, data: Buffer): boolean {
    const { held, allowance } = this;
    if (!held || this.opening || !Number.isInteger(offset) || offset < 0 || offset > held.length) return false;
    const size = Math.max(held.length, offset + data.length);
    const bytes = size - held.length + (held.length === 0 ? bytesPerHeldFile : 0);
    if (data.length === 0 || bytes > allowance.bytes) return false;
    allowance.bytes -= bytes;
    this.held = size > held.length ? Buffer.concat([held], size) : held;
    data.copy(this.held, offset);
    [this.size, this.changedAt] = [size, this.files.inodes.now()];
    return true;
  }

  /** May wait. */
  private storeHeld(handle: Handle): void {
    const { inodes, handles } = this.files;
    if (this.held?.length) writeData(inodes, handles.get(handle), 0, this.held);
    this.held = undefined;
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
