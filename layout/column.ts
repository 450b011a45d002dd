// One column of a link: a disk, or the members of a mirror.
// Only `ok` members are read, and each has every write. A member that misses one is dropped, and no write
// or flush returns until the others' labels say so.
import type { BufferPool } from './buffer-pool.js';
import { blockBytes } from './disk.js';
import { allDone, type Drive, type Priority } from './drive.js';
import { DozeError, messageOf } from './errors.js';
import { labelRegionBytes } from './geometry.js';
import type { Host } from './host.js';
import { encodeLabel, labelOffsets, type Label } from './label.js';

export interface Member {
  readonly drive: Drive;
  label: Label;
  state: 'ok' | 'stale' | 'failed';
}

/** What all links of a pool share. */
export interface Surroundings {
  readonly host: Host;
  readonly buffers: BufferPool;
  /** False on a read-only mount and after a failure. */
  readonly writable: boolean;
  /** Ids of the disks that a column went on without. */
  readonly staleDisks: Set<number>;
  /** A mirror has lost a member. */
  onDrop(): void;
  /** A write or flush failed with no good copy left. */
  fail(error: DozeError): void;
}

interface Write {
  readonly start: number;
  readonly end: number;
}

const overlap = (a: Write, b: Write): boolean => a.start < b.end && b.start < a.end;

export class Column {
  private rosterWritten: Promise<void> = Promise.resolve();
  private readonly writing = new Set<Write>();
  private copying: (Write & { disturbed: boolean }) | undefined;

  constructor(
    public members: Member[],
    private readonly surroundings: Surroundings,
  ) {}

  get trusted(): Member[] {
    return this.members.filter((member) => member.state === 'ok');
  }

  /** Wakes no member if one is awake. Background work takes the last, which leaves the first to callers. */
  reader(priority: Priority): Member | undefined {
    const { trusted } = this;
    const awake = trusted.filter((member) => !member.drive.asleep);
    return (priority === 'background' ? awake.at(-1) : awake[0]) ?? trusted[0];
  }

  write(offset: number, from: Buffer, priority: Priority, members = this.members): Promise<void> {
    const write = { start: offset, end: offset + from.length };
    if (this.copying && overlap(this.copying, write)) this.copying.disturbed = true;
    this.writing.add(write);
    return this.onEach(members, (drive) => drive.write(labelRegionBytes + offset, from, priority)).finally(() =>
      this.writing.delete(write),
    );
  }

  flush(priority: Priority): Promise<void> {
    return this.onEach(this.members, (drive) => drive.flush(priority));
  }

  /** Copies a range to the stale members, again if a write got in between. */
  async refresh(offset: number, bytes: number): Promise<void> {
    await this.surroundings.buffers.lend(bytes, async (buffer) => {
      do {
        const copying = (this.copying = { start: offset, end: offset + bytes, disturbed: false as boolean });
        copying.disturbed = [...this.writing].some((write) => overlap(copying, write));
        await this.readWhatIsReadable(labelRegionBytes + offset, buffer);
        const stale = this.members.filter((member) => member.state === 'stale');
        await this.onEach(stale, (drive) => drive.write(labelRegionBytes + offset, buffer, 'bulk'));
      } while (this.copying.disturbed);
      this.copying = undefined;
    });
  }

  /** Trusts members that `refresh` has made whole. */
  async promote(members: Member[]): Promise<void> {
    await this.flush('bulk');
    for (const member of members) if (member.state === 'stale') member.state = 'ok';
    await this.writeRoster();
  }

  /** Labels every working member with the ones that are trusted now. */
  writeRoster(): Promise<void> {
    return (this.rosterWritten = this.rosterWritten.then(async () => {
      for (let dropped = true; dropped;) {
        const roster = this.trusted.map((member) => member.label.diskId);
        const { staleDisks } = this.surroundings;
        for (const id of this.trusted.flatMap((member) => member.label.roster)) staleDisks.add(id);
        for (const id of roster) staleDisks.delete(id);
        const working = this.members.filter((member) => member.state !== 'failed');
        dropped = await this.dropFailures(working, (member) => {
          member.label = { ...member.label, roster, revision: member.label.revision + 1 };
          return writeLabel(member.drive, member.label, this.surroundings.buffers);
        });
      }
    }));
  }

  private async readWhatIsReadable(at: number, into: Buffer): Promise<void> {
    const readAny = async (offset: number, part: Buffer, members = this.trusted): Promise<boolean> => {
      for (const { drive } of members) {
        if (await succeeds(drive.read(offset, part, 'bulk'))) return true;
      }
      return false;
    };
    if (await readAny(at, into)) return;
    const stale = this.members.filter((member) => member.state === 'stale');
    let readable = false;
    for (let i = 0; i < into.length; i += blockBytes) {
      const block = into.subarray(i, i + blockBytes);
      if (await readAny(at + i, block)) readable = true;
      // What a stale member has there may still be right, and readers verify it.
      else if (!(await readAny(at + i, block, stale))) block.fill(0);
    }
    // A few bad sectors can be borne, but a source that has gone must not pass for copied.
    if (!readable && !(await readAny(0, this.surroundings.host.allocate(blockBytes)))) {
      throw new DozeError('EIO', `${this.trusted[0].drive.disk.path} cannot be read, so it cannot be copied`);
    }
  }

  private async onEach(members: Member[], io: (drive: Drive) => Promise<void>): Promise<void> {
    const working = members.filter((member) => member.state !== 'failed');
    await this.dropFailures(
      working,
      (member) => io(member.drive),
      () => void this.writeRoster().catch(() => {}),
    );
    await this.rosterWritten;
  }

  /** Returns whether a member was dropped. Throws when the last trusted one fails. */
  private async dropFailures(members: Member[], io: (member: Member) => Promise<void>, onDrop?: () => void) {
    let dropped = false;
    const drop = (member: Member, error: unknown): void => {
      if (member.state === 'failed') return;
      const cause = `writing to ${member.drive.disk.path} failed (${messageOf(error)})`;
      if (member.state === 'ok' && this.trusted.length === 1) {
        const failure = new DozeError('EIO', `The pool is read-only because ${cause}; check the disk and mount again`);
        this.surroundings.fail(failure);
        throw failure;
      }
      member.state = 'failed';
      dropped = true;
      onDrop?.();
      this.surroundings.onDrop();
      this.surroundings.host.warn(`A mirror is degraded because ${cause}; run dozefs disk replace`);
    };
    const work = members.map((member) => io(member).catch((error: unknown) => drop(member, error)));
    await (work.length === 1 ? work[0] : allDone(work));
    return dropped;
  }
}

export const succeeds = (work: Promise<unknown>): Promise<boolean> =>
  work.then(
    () => true,
    () => false,
  );

export function writeLabel(drive: Drive, label: Label, buffers: BufferPool): Promise<void> {
  return buffers.lend(blockBytes, async (block) => {
    encodeLabel(label, block);
    for (const offset of labelOffsets(label.sizeBytes)) await drive.write(offset, block, 'commit');
  });
}

export function eraseLabel({ drive, label }: Member, buffers: BufferPool): Promise<void> {
  return buffers.lend(blockBytes, async (block) => {
    for (const offset of labelOffsets(label.sizeBytes)) await drive.write(offset, block.fill(0), 'commit');
  });
}
