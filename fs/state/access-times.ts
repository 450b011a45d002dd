// Updates access times as the mount's flags say. A read neither waits for an update nor fails with it, and wakes no disk for it.
import { attempt } from '../../journal/api/attempt.js';
import { DozeError } from '../../layout/base/errors.js';
import { atimeRefreshSeconds } from '../base/limits.js';
import { isDirectory } from '../base/modes.js';
import { compareTimes } from '../base/time.js';
import type { Ino, Manners, Time } from '../base/types.js';
import { Flag, type Inode } from '../records/inode.js';
import type { Inodes } from './inode-store.js';

export function isAtimeDue({ atime, mtime, ctime }: Pick<Inode, 'atime' | 'mtime' | 'ctime'>, now: Time): boolean {
  if (compareTimes(atime, now) === 0) return false;
  if (compareTimes(atime, mtime) <= 0 || compareTimes(atime, ctime) <= 0) return true;
  return now.seconds - atime.seconds >= atimeRefreshSeconds;
}

function ignoreRefusal(error: unknown): void {
  if (!(error instanceof DozeError)) throw error;
}

export class AccessTimes {
  private readonly waiting = new Map<Ino, Promise<void>>();

  constructor(
    private readonly inodes: Inodes,
    private readonly manners: () => Manners,
  ) {}

  touch(touched: Inode): void {
    const { inodes } = this;
    const { ino, atime, mode, flags } = touched;
    const { atime: enabled, strictAtime, noDirAtime } = this.manners();
    if (!enabled || flags & Flag.noAtime || (noDirAtime && isDirectory(mode)) || inodes.disk.readOnly) return;
    if (!inodes.volumes.isChangeable(ino)) return;
    const now = inodes.now();
    if (!(strictAtime || isAtimeDue(touched, now)) || this.waiting.has(ino) || inodes.disk.isAsleep) return;
    try {
      const update = attempt(() => {
        if (!inodes.volumes.isChangeable(ino)) return;
        // Or reading would fill snapshots, and make a volume count as changed.
        const aru = inodes.disk.begin('shrink', inodes.hasWaitingTime(ino) ? 'tidying' : 'passing');
        const inode = inodes.find(aru, ino);
        // A utimens that came while this waited wins.
        if (!inode || compareTimes(inode.atime, atime) !== 0) return;
        inode.atime = now;
        inodes.save(aru, inode);
        aru.end();
      });
      if (update)
        this.waiting.set(
          ino,
          update.catch(ignoreRefusal).finally(() => this.waiting.delete(ino)),
        );
    } catch (error) {
      ignoreRefusal(error);
    }
  }

  async settled(): Promise<void> {
    await Promise.all(this.waiting.values());
  }
}
