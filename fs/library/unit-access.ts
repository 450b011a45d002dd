// Calls that act within an open unit. As in the ARU paper, it keeps a list of its operations, and runs them again when
// it ends. So two units that only share a directory do not conflict.
import { constants } from 'node:fs';
import { attempt, Wait, type MaybePromise } from '../../journal/api/attempt.js';
import type { Need, View } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { succeeds } from '../../layout/disk/drive.js';
import type { Attributes, Caller, Ino } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import { anyLock, refuseLocked } from '../records/file-flags.js';
import { Flag } from '../records/inode.js';
import { opensForWriting } from '../state/handles.js';
import { Transaction } from '../state/transaction.js';
import type { Access, FileAccess } from './access.js';
import { Draft } from './draft.js';
import { Allowance, StagedFile } from './staged-file.js';
import { prepareFile, strictestOf, type Steps } from './steps.js';

const conflict = (): DozeError =>
  new DozeError('EAGAIN', 'something that the unit has used was changed meanwhile; begin again');

interface Operation {
  run(transaction: Transaction): unknown;
  /** Those of the inodes that it makes, which stay the same in each run. */
  readonly inos: Ino[];
}

export class UnitAccess implements Access {
  private readonly draft: Draft;
  private readonly operations: Operation[] = [];
  private readonly staged = new Map<Ino, StagedFile>();
  private readonly needs = new Set<Need>(['shrink']);
  private readonly pushed: Ino[] = [];
  private readonly allowance = new Allowance();
  private syncs = false;

  constructor(
    private readonly files: FileSystem,
    private readonly caller: Caller,
  ) {
    this.draft = new Draft(files);
  }

  look<T>(read: (view: View) => T): MaybePromise<T> {
    return attempt(() => this.onDraft(() => read(this.draft)));
  }

  willList(directory: Ino): void {
    this.freshen();
    this.draft.noteListed(directory);
  }

  attributesOf(view: View, ino: Ino): Attributes {
    const { inodes } = this.files;
    if (this.draft.watched.get(ino) === false) this.freshen();
    const stored = inodes.attributesOf(inodes.load(view, ino));
    return this.staged.get(ino)?.describe(stored) ?? stored;
  }

  change(steps: Steps): MaybePromise<void> {
    const need = steps.seal();
    return attempt(() => {
      this.perform((transaction) => steps.run(transaction));
      this.needs.add(need);
    });
  }

  async open(path: Bytes, flags: number, mode: number): Promise<FileAccess> {
    const { O_APPEND, O_TRUNC } = constants;
    const { inodes } = this.files;
    const [file, { flags: locks }] = await attempt(() => {
      const inode = this.perform((transaction) => {
        const found = prepareFile(transaction, path, flags & ~O_TRUNC, mode, this.caller);
        inodes.overlays.requireFolded(found.ino);
        if (opensForWriting(flags) || flags & O_TRUNC)
          refuseLocked(found, flags & O_APPEND && !(flags & O_TRUNC) ? Flag.immutable : anyLock);
        return found;
      }, true);
      const { ino } = inode;
      if (!this.staged.has(ino))
        this.staged.set(
          ino,
          new StagedFile(this.files, ino, inodes.sizeOf(inode), this.draft.own.has(ino), this.allowance),
        );
      return [this.staged.get(ino)!, inode] as const;
    });
    if (flags & O_TRUNC) await file.truncate(0);
    return {
      read: (position, into) => file.read(position, into),
      write(where, data) {
        if (!opensForWriting(flags)) throw new DozeError('EBADF', 'the file is not open for writing');
        return file.write(where, data);
      },
      truncate(size) {
        if (locks & Flag.appendOnly) throw new DozeError('EPERM', 'the file is append-only');
        return file.truncate(size);
      },
      attributes: () => this.look((view) => this.attributesOf(view, file.ino)),
      sync: () => void (this.syncs = true),
      release() {},
    };
  }

  async end(): Promise<void> {
    const { files, draft, staged } = this;
    const { disk, overlays } = files.inodes;
    try {
      // Each would otherwise make all the operations start again.
      const lists = [...draft.watched.keys(), ...[...staged.values()].map(({ list }) => list)];
      const buffered = lists.filter((list) => disk.buffered(list));
      if (buffered.length > 0) await Promise.all(buffered.map(async (list) => disk.push(list)));
      await files.transact(strictestOf(this.needs), (transaction) => {
        if (draft.isInConflict) throw conflict();
        this.replay(transaction);
        for (const file of staged.values()) file.apply(transaction);
      });
    } finally {
      this.abort();
    }
    if (this.syncs) await files.fsyncDirectory();
    for (const ino of staged.keys()) if (overlays.has(ino)) await succeeds(overlays.fold(ino));
  }

  abort(): void {
    for (const file of this.staged.values()) file.release();
    this.draft.release();
  }

  /** Runs an operation on the draft, and keeps it for the end. May wait. */
  private perform<T>(run: (transaction: Transaction) => T, onlyIfMaking = false): T {
    const operation: Operation = { run, inos: [] };
    const result = this.onDraft(() => this.draft.tentatively(() => this.runIn(this.transaction(), operation) as T));
    if (onlyIfMaking && operation.inos.length === 0) return result;
    this.operations.push(operation);
    if (operation.inos.length > 0) this.needs.add('grow');
    return result;
  }

  /** An error may only come from a picture that is out of date. May wait. */
  private onDraft<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      if (error instanceof Wait) throw error;
      const wasStale = this.draft.isStale;
      this.freshen();
      if (wasStale && !this.draft.isStale) return work();
      throw (error as DozeError).code === 'EIO' && this.draft.isInConflict ? conflict() : error;
    }
  }

  /** May wait. */
  private freshen(): void {
    const { draft } = this;
    if (draft.isStale && !draft.isInConflict) draft.redraw(() => this.replay(this.transaction()));
  }

  private transaction(): Transaction {
    const { inodes, orphans } = this.files;
    return new Transaction(inodes, orphans, this.pushed, () => this.draft);
  }

  private replay(transaction: Transaction): void {
    try {
      for (const operation of this.operations) this.runIn(transaction, operation);
    } catch (error) {
      throw error instanceof DozeError && error.code !== 'EIO' ? conflict() : error;
    }
  }

  private runIn(transaction: Transaction, { run, inos }: Operation): unknown {
    let nth = 0;
    transaction.promisedIno = (volume) => {
      const ino = (inos[nth++] ??= this.files.inodes.disk.allocateId(volume));
      this.draft.own.add(ino);
      return ino;
    };
    return run(transaction);
  }
}
