// The daemon's half of `dozefs commit`: several renames in one ARU.
// - A thread opens a group by ioctl, and calls rename(2) for each pair. So the kernel checks its permissions as ever.
// - Each is noted and answered with ENOENT, on which the kernel drops both names from its cache.
// - No name may be cached anew while a group is open, so none is out of date when it ends.
// That needs no notification about names, which would wait for locks that only our replies release.
import { attempt } from '../../../journal/api/attempt.js';
import { DozeError } from '../../../layout/base/errors.js';
import type { FileSystem } from '../../filesystem.js';
import { findDirent, requireDirent } from '../../ops/directory.js';
import type { Renaming } from '../../ops/rename.js';
import { startTimeOf } from './credentials.js';
import type { KernelCache } from './kernel-cache.js';
import type { Message } from './message.js';

/** A group keeps the whole mount from caching names, so it gets no longer than this. */
const lifetimeMs = 30_000;
const maxGroups = 256;
const maxRenames = 10_000;

interface Group {
  /** Tells its thread from a later one with the same id. */
  readonly startTime: string;
  readonly renamings: Renaming[];
  readonly beganMs: number;
  isEnding: boolean;
}

export class RenameGroups {
  /** By thread. One that has run out stays while its thread lives, or that thread's next rename would be a real one. */
  private readonly groups = new Map<number, Group>();

  constructor(
    private readonly fs: FileSystem,
    private readonly cache: KernelCache,
    /** Before Linux 6.2, a rename may take the kernel's word that its target does not exist. */
    private readonly isPossible: boolean,
  ) {}

  get forbidsCaching(): boolean {
    return this.groups.size > 0 && [...this.groups.values()].some((group) => group.isEnding || isInTime(group));
  }

  begin({ pid }: Message): void {
    for (const other of [...this.groups.keys()]) this.groupOf(other);
    const startTime = startTimeOf(pid);
    if (!this.isPossible || startTime === undefined) throw new DozeError('ENOTSUP', 'the caller cannot be told apart');
    if (this.groups.size >= maxGroups || this.groups.has(pid)) throw new DozeError('EBUSY', 'too many groups are open');
    this.groups.set(pid, { startTime, renamings: [], beganMs: performance.now(), isEnding: false });
  }

  /** Undefined unless the rename belongs to a group. */
  note({ pid }: Message, renaming: Omit<Renaming, 'source' | 'target'>): Promise<never> | undefined {
    const group = this.groups.size > 0 ? this.groupOf(pid) : undefined;
    if (!group) return undefined;
    const disk = this.fs.inodes.shown;
    const { parent, name, newParent, newName } = renaming;
    return (async () =>
      attempt(() => {
        if (group.renamings.length >= maxRenames) throw new DozeError('E2BIG', 'a group has too many renames');
        const [source, target] = [requireDirent(disk, parent, name).ino, findDirent(disk, newParent, newName)?.ino];
        group.renamings.push({ ...renaming, source, target });
        throw new DozeError('ENOENT', 'noted');
      }))();
  }

  count({ pid }: Message): number {
    return this.groupOf(pid)?.renamings.length ?? 0;
  }

  abort({ pid }: Message): void {
    this.groups.delete(pid);
  }

  async end({ pid }: Message): Promise<void> {
    const group = this.groupOf(pid);
    try {
      if (!group || !isInTime(group)) throw new DozeError('ETIMEDOUT', 'the group has run out');
      group.isEnding = true;
      await this.fs.renameAll(group.renamings);
      const inos = group.renamings.flatMap(({ parent, newParent, source, target }) => [
        parent,
        newParent,
        source,
        target ?? source,
      ]);
      for (const ino of new Set(inos)) this.cache.attributesChanged(ino);
    } finally {
      this.groups.delete(pid);
    }
    await this.fs.fsyncDirectory();
  }

  private groupOf(pid: number): Group | undefined {
    const group = this.groups.get(pid);
    if (!group || group.isEnding || group.startTime === startTimeOf(pid)) return group;
    this.groups.delete(pid);
    return undefined;
  }
}

const isInTime = ({ beganMs }: Group): boolean => performance.now() - beganMs < lifetimeMs;
