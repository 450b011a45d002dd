// The library's pool, and its units.
import { constants } from 'node:fs';
import type { Caller } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import type { Group, Path, Pool, SnapshotInfo, Unit } from './api.js';
import { resolve, resolveExisting } from './paths.js';
import { Calls } from './calls.js';
import { PathCalls } from './path-calls.js';
import { PoolAccess } from './pool-access.js';
import { UnitAccess } from './unit-access.js';
import { attempt } from '../../journal/api/attempt.js';
import { accessBits } from '../base/modes.js';
import { textOf, bytesOf } from './conversions.js';

export class OpenPool extends PathCalls implements Pool {
  constructor(
    files: FileSystem,
    caller: Caller,
    private readonly release: () => Promise<void>,
    private readonly calls = new Calls('the pool'),
  ) {
    super(files, caller, new PoolAccess(files, caller), calls);
  }

  atomically(collect: (group: Group) => void | Promise<void>): Promise<void> {
    return this.together(collect);
  }

  begin(): Unit {
    this.calls.requireOpen();
    return new OpenUnit(this.files, this.caller, this.calls);
  }

  sync(): Promise<void> {
    return this.calls.run(() => this.files.syncAll());
  }

  createVolume(path: Path): Promise<void> {
    return this.call('make the volume', path, async (at) => {
      const { inodes, volumes } = this.files;
      const { parent, name } = await attempt(() => resolve(inodes, inodes.shown, at, false));
      await volumes.create(parent, name, accessBits, this.caller);
    });
  }

  deleteVolume(path: Path): Promise<void> {
    return this.onVolume('delete', path, (volume) => this.files.volumes.delete(volume, false));
  }

  createSnapshot(path: Path, name?: string): Promise<string> {
    return this.onVolume('take a snapshot of', path, async (volume) =>
      textOf((await this.files.volumes.snapshots.create(volume, name === undefined ? undefined : bytesOf(name))).name),
    );
  }

  listSnapshots(path: Path): Promise<SnapshotInfo[]> {
    return this.onVolume('list the snapshots of', path, async (volume) =>
      this.files.inodes.disk.past
        .snapshotsOf(volume)
        .map(({ name, wallMs, heldBytes }) => ({ name: textOf(name), time: new Date(wallMs), heldBytes })),
    );
  }

  deleteSnapshot(path: Path, name: string): Promise<void> {
    return this.onVolume('delete a snapshot of', path, (volume) =>
      this.files.volumes.snapshots.delete(volume, [bytesOf(name)]),
    );
  }

  rollback(path: Path, name: string): Promise<void> {
    return this.onVolume('roll back', path, (volume) =>
      this.files.volumes.rewinder.rollBack(volume, bytesOf(name), false),
    );
  }

  private onVolume<T>(action: string, path: Path, work: (volume: number) => Promise<T>): Promise<T> {
    const { inodes, volumes } = this.files;
    return this.call(action, path, async (at) =>
      work(await volumes.at((await attempt(() => resolveExisting(inodes, inodes.shown, at, true))).ino)),
    );
  }

  /** Units that are still open lose their nameless files with all other references. */
  close(): Promise<void> {
    return this.calls.close(this.release);
  }
}

class OpenUnit extends PathCalls implements Unit {
  private isOver = false;

  constructor(
    files: FileSystem,
    caller: Caller,
    private readonly poolCalls: Calls,
    private readonly unit = new UnitAccess(files, caller),
    private readonly calls = new Calls('the unit'),
  ) {
    super(files, caller, unit, { run: (call) => poolCalls.run(() => calls.run(call)) });
  }

  override truncate(path: Path, size: number): Promise<void> {
    return this.call(
      'truncate',
      path,
      async (at) => void (await (await this.unit.open(at, constants.O_WRONLY, 0)).truncate(size ?? NaN)),
    );
  }

  end(): Promise<void> {
    return this.poolCalls.run(() => {
      this.calls.requireOpen();
      this.isOver = true;
      return this.calls.close(() => this.unit.end());
    });
  }

  async abort(): Promise<void> {
    if (this.isOver) return;
    this.isOver = true;
    await this.calls.close(() => this.unit.abort());
  }
}
