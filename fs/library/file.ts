// An open file of the library. It does what the kernel does for a mount: the position, O_APPEND and O_SYNC.
import { constants } from 'node:fs';
import type { MaybePromise } from '../../journal/api/attempt.js';
import { DozeError } from '../../layout/base/errors.js';
import { opensForWriting } from '../state/handles.js';
import type { FileAccess } from './access.js';
import type { Data, File, Stats } from './api.js';
import { invalid } from './arguments.js';
import { Calls } from './calls.js';
import { bufferOf, statsOf } from './conversions.js';

export async function readFully(file: FileAccess, position: number, into: Buffer): Promise<number> {
  for (let done = 0; ;) {
    const count = await file.read(position + done, into.subarray(done));
    done += count;
    if (count === 0 || done === into.length) return done;
  }
}

export async function writeFully(file: FileAccess, where: number | 'append', data: Buffer): Promise<void> {
  let done = 0;
  do done += await file.write(where === 'append' ? where : where + done, data.subarray(done));
  while (done < data.length);
}

export class PoolFile implements File {
  private readonly calls = new Calls('the file');
  private position = 0;
  private lastInOrder: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly file: FileAccess,
    private readonly ownerCalls: Pick<Calls, 'run'>,
    private readonly flags: number,
  ) {}

  read(into: Uint8Array, position?: number | null, ...more: unknown[]): Promise<number> {
    return this.call(() => {
      if (typeof into === 'string' || more.length > 0) throw invalid('read takes a Buffer and a position in the file');
      if (this.flags & constants.O_WRONLY) throw new DozeError('EBADF', 'the file is not open for reading');
      if (position !== undefined && position !== null) return readFully(this.file, position, bufferOf(into));
      return this.inOrder(async () => {
        const count = await readFully(this.file, this.position, bufferOf(into));
        this.position += count;
        return count;
      });
    });
  }

  write(data: Data, position?: number | null, ...more: unknown[]): Promise<void> {
    return this.call(async () => {
      if (more.some((it) => !Array.isArray(it))) throw invalid('write takes data and a position in the file');
      const buffer = bufferOf(data);
      await this.inOrder(async () => {
        const appends = this.flags & constants.O_APPEND;
        await writeFully(this.file, appends ? 'append' : (position ?? this.position), buffer);
        if (position !== undefined && position !== null) return;
        this.position = appends ? (await this.file.attributes()).size : this.position + buffer.length;
      });
      // O_SYNC includes this bit.
      if (this.flags & constants.O_DSYNC) await this.file.sync();
    });
  }

  truncate(size: number): Promise<void> {
    return this.call(async () => {
      if (!opensForWriting(this.flags)) throw new DozeError('EBADF', 'the file is not open for writing');
      await this.inOrder(() => this.file.truncate(size ?? NaN));
    });
  }

  stat(): Promise<Stats> {
    return this.call(() => this.inOrder(async () => statsOf(await this.file.attributes())));
  }

  sync(): Promise<void> {
    return this.call(() => this.lastInOrder.then(() => this.file.sync()));
  }

  close(): Promise<void> {
    return this.calls.close(() => this.file.release());
  }

  private call<T>(call: () => Promise<T>): Promise<T> {
    return this.ownerCalls.run(() => this.calls.run(call));
  }

  private inOrder<T>(call: () => MaybePromise<T>): Promise<T> {
    const result = this.lastInOrder.then(call);
    this.lastInOrder = result.catch(() => undefined);
    return result;
  }
}
