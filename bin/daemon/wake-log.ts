// The latest spin-ups of a mount, each with the process and the file that it was for.

import { Ino } from '../../fs/base/types.js';
import { Requesters } from '../../fs/fuse/requesters.js';
import { Administration, Wake } from '../../journal/api/pool-admin.js';
import { WakeRecord } from '../control/messages.js';
import { FileNames } from './file-names.js';

const rememberedWakes = 200;

export class WakeLog {
  private readonly entries: { record: WakeRecord; ino: Ino | undefined }[] = [];

  constructor(
    private readonly pool: { readonly admin: Administration },
    private readonly names: FileNames,
    private readonly requesters: Requesters,
  ) {
    pool.admin.onWake((wake) => this.note(wake));
  }

  /** Oldest first. */
  async list(): Promise<WakeRecord[]> {
    await this.findPaths();
    return this.entries.map(({ record }) => record);
  }

  private note({ wallMs, disk, cause, detail, list }: Wake): void {
    const { requesters } = this;
    const isRead = cause === 'read' || cause === 'lookup';
    const asker = isRead ? requesters.reader(list ?? undefined) : cause === 'write' ? requesters.writer : undefined;
    const { pid = null, name: process = null } = asker?.process ?? {};
    const record = { time: new Date(wallMs).toISOString(), disk, cause, detail, pid, process, path: null };
    if (this.entries.push({ record, ino: list ?? asker?.ino }) > rememberedWakes) this.entries.shift();
    // The file may soon be gone.
    setImmediate(() => void this.findPaths());
  }

  /** Names are on the head, which must not be woken for them. */
  private async findPaths(): Promise<void> {
    for (const entry of this.entries) {
      const { ino } = entry;
      if (ino === undefined || this.pool.admin.headIsAsleep) continue;
      entry.record.path = await this.names.pathOf(ino);
      entry.ino = undefined;
    }
  }
}
