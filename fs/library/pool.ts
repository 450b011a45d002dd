// The library's pool, and its units.
import { constants } from 'node:fs';
import type { Caller } from '../base/types.js';
import type { FileSystem } from '../filesystem.js';
import type { Group, Path, Pool, Unit } from './api.js';
import { Calls } from './calls.js';
import { PathCalls } from './path-calls.js';
import { PoolAccess } from './pool-access.js';
import { UnitAccess } from './unit-access.js';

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
