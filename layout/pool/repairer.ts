// Writes good bytes over a link's bad copy, one repair at a time.
import type { Range } from '../base/spans.js';
import { blockBytes, ceilToBlock, floorToBlock } from '../disk/disk.js';
import { succeeds } from '../disk/drive.js';
import { coversRange } from '../format/flaws.js';
import { labelRegionBytes, type Geometry } from '../format/geometry.js';
import type { Member } from '../members/roster.js';
import { hasFailed, isTrusted } from '../members/state.js';
import type { Column, Surroundings } from './column.js';
import { detoursOf, memberOn, type Detour, type Side } from './sides.js';

/** An error may be a passing one, so bytes are given up only after this many. */
export const readTries = 3;
const writeTryEveryMs = 600_000;
/** A place is flawed if it does not read back after so many writes. */
const writeTries = 2;

/** What it needs of a link. */
interface Repaired {
  readonly geometry: Geometry;
  readonly columns: Column[];
  readonly members: readonly Member[];
  columnAt(offset: number): Column;
  readPatiently(offset: number, bytes: number, intent: { priority: 'caller'; side: Side }): Promise<Buffer | undefined>;
  transfer(
    offset: number,
    buffer: Buffer,
    io: (column: Column, at: number, part: Buffer) => Promise<void>,
  ): Promise<void>;
  regionAt(offset: number): number | undefined;
}

export class Repairer {
  /** The records that a crash may have torn, and that a read-only mount has left as they are. */
  readonly unmended: Range[] = [];
  private readonly nextWriteTryMs = new Map<Column, number>();
  private repairing: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly link: Repaired,
    private readonly surroundings: Surroundings,
  ) {}

  /**
   * Patches only the verified bytes: their neighbours in the block may be good on this side alone.
   * True once they have been read back (invariant 10).
   */
  repair(offset: number, good: Buffer, side: Side, mayBeNew = false): Promise<boolean> {
    let done = false;
    const start = floorToBlock(offset);
    const patch = async (blocks: Buffer): Promise<void> => {
      if (!this.surroundings.writable) return this.noteUnrepaired(offset);
      for (const edge of blocks.length > good.length ? new Set([0, blocks.length - blockBytes]) : []) {
        const around = await this.blockAround(start + edge, side);
        // Zeros for neighbours that cannot be read would turn a passing error into lasting damage.
        if (!around) return;
        around.copy(blocks, edge);
      }
      good.copy(blocks, offset - start);
      const kept: boolean[] = [];
      await this.link.transfer(start, blocks, async (column, at, part) => {
        const member = memberOn(column, side);
        if (!member) return;
        const write = async (): Promise<void> =>
          // Where a crash kept a write from beginning, parity still counts on what was there before.
          mayBeNew && !(await column.agreesWithParity(at, part))
            ? column.write(at, part, 'commit', this.link.regionAt(start))
            : column.writeTo([member], at, part, 'commit');
        kept.push(await this.rewrite(column, member, labelRegionBytes + at, part, write));
      });
      done = kept.length > 0 && kept.every(Boolean);
    };
    const bytes = ceilToBlock(offset + good.length) - start;
    this.repairing = this.repairing.then(() => succeeds(this.surroundings.buffers.lend(bytes, patch)));
    return this.repairing.then(() => done);
  }

  /** Another side's block is not verified, so it stands in only for a bad sector, and not for a disk that is silent. */
  private async blockAround(offset: number, side: Side): Promise<Buffer | undefined> {
    const read = (from: Side) => this.link.readPatiently(offset, blockBytes, { priority: 'caller', side: from });
    let block = await read(side);
    const column = this.link.columnAt(offset);
    const member = memberOn(column, side);
    if (!block && member && !(await column.answers([member]))) return void (await this.tryWriting(column));
    for (const from of [side, ...this.link.members.filter(hasAllNeighbours), ...this.detoursWith(offset)])
      block ??= await read(from);
    return block;
  }

  /** Its labels show whether a silent disk still takes writes, and can do no harm. */
  private async tryWriting(column: Column): Promise<void> {
    const nowMs = this.surroundings.host.clock.now();
    if (nowMs < (this.nextWriteTryMs.get(column) ?? -Infinity)) return;
    this.nextWriteTryMs.set(column, nowMs + writeTryEveryMs);
    await column.writeLabels();
  }

  private noteUnrepaired(offset: number): void {
    if (!this.unmended.some(({ start, end }) => start <= offset && offset < end))
      this.surroundings.debts.incur({ kind: 'scrub' });
  }

  /** Whether the member then holds the blocks. If not, and the rest of the disk works, it has a flaw there. */
  private async rewrite(column: Column, member: Member, start: number, blocks: Buffer, write: () => Promise<void>) {
    const { buffers } = this.surroundings;
    const end = start + blocks.length;
    if (coversRange(member.seat.flaws, start, end)) return false;
    for (let tries = 0; tries < writeTries; tries++) {
      await write();
      if (hasFailed(member)) return false;
      const holds = async (read: Buffer): Promise<boolean> =>
        (await canRead(member, start, read)) && read.equals(blocks);
      if (await buffers.lend(blocks.length, holds)) return true;
    }
    if (await column.answers([member])) this.surroundings.noteFlaw(member, { start, end, isFixed: false });
    return false;
  }

  /** Parity gives zeros for a block that it lacks. */
  private detoursWith(offset: number): Detour[] {
    const column = this.link.columnAt(offset);
    const block = this.link.geometry.inColumn(this.link.columns.indexOf(column), offset, blockBytes);
    return column.guard?.knows(column, block) ? detoursOf(column).filter(({ suspect }) => !suspect) : [];
  }
}

/** `offset` is in the disk. */
export async function canRead({ drive }: Pick<Member, 'drive'>, offset: number, into: Buffer): Promise<boolean> {
  for (let tries = 0; tries < readTries; tries++) if (await succeeds(drive.read(offset, into, 'caller'))) return true;
  return false;
}

/** A newcomer may lack just what the disk that it replaces could not read. */
const hasAllNeighbours = (member: Member): boolean => isTrusted(member) && member.seat.replaces === 0;
