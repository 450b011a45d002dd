// Works out a column's bytes from the parity disks and the other columns. Nothing here is verified: the journal's own
// checksums do that.
import { asFault, DozeError } from '../base/errors.js';
import { Spans, type Range } from '../base/spans.js';
import { blockBytes, ceilToBlock } from '../disk/disk.js';
import { allDone, type Priority } from '../disk/drive.js';
import type { Chain } from '../pool/chain.js';
import { Column } from '../pool/column.js';
import { patiently, readAround, readerOf, XorSum } from './reading.js';
import { recipeFor, unhindered, type Holding, type Ingredient, type Recipe } from './recipe.js';

export class Solver {
  private readonly reads = new Set<Range & { disturbed: boolean }>();

  constructor(
    private readonly chain: Chain,
    /** The most trusted first. */
    readonly holdings: () => readonly (Holding & { deadOf(key: number): Spans })[],
  ) {}

  /** A source that fails, or is wrong, may have a substitute. */
  get hasChoice(): boolean {
    return this.holdings().length > 1;
  }

  suspectsOf(column: Column | undefined): Column[] {
    return this.hasChoice ? this.chain.peersOf(column).filter(({ nearest }) => nearest) : [];
  }

  /** What lies there, in any column, is about to be found elsewhere. */
  disturb({ start, end }: Range): void {
    for (const read of this.reads) read.disturbed ||= read.start < end && start < read.end;
  }

  /** The parts of a range that a complete parity has, and does not know to be dead. */
  liveIn(key: number, range: Range): Range[] {
    const live = new Spans();
    for (const holding of this.holdings().filter(({ isComplete }) => isComplete)) {
      const { covered, copies } = holding.map.shareOf(key);
      const known = [covered, copies, holding.pending.of(key)].flatMap((spans): Range[] => spans.within(range));
      for (const { start, end } of holding.deadOf(key).outside(known)) live.add({ start, end });
    }
    return live.all;
  }

  tangledIn(key: number, range: Range): Range[] {
    return recipeFor(this.chain, this.holdings(), key, range, unhindered)?.tangled ?? [];
  }

  /** As `readAround`. */
  around(key: number, offset: number, into: Buffer, priority: Priority, suspect?: Column): Promise<Spans | undefined> {
    const peersAnswer = async (): Promise<boolean> => !(await this.chain.silentPeerOf(this.chain.columnOfKey(key)));
    return readAround((at, part) => this.read(key, at, part, priority, suspect), offset, into, peersAnswer);
  }

  /** Holds nothing up: if the range is disturbed meanwhile, it reads again. */
  async read(key: number, offset: number, into: Buffer, priority: Priority, suspect?: Column): Promise<void> {
    const { chain } = this;
    const read = { start: offset, end: offset + into.length, disturbed: true };
    const failed = new Map<Column, Spans>();
    let error = new DozeError('EIO', 'Parity cannot make up for so many disks');
    const noteFailure = (column: Column, { start, end }: Range, cause: unknown): void => {
      error = asFault(cause);
      failed
        .set(column, failed.get(column) ?? new Spans())
        .get(column)!
        .add({ start, end });
      read.disturbed = true;
    };
    this.reads.add(read);
    try {
      while (read.disturbed) {
        const holdings = this.holdings();
        const avoided = this.suspectsOf(undefined).filter((it) => it === suspect || isAiling(it));
        const recipe = holdings.length > 0 && recipeFor(chain, holdings, key, read, { avoided, failed });
        if (!recipe) break;
        read.disturbed = false;
        await this.follow(recipe, offset, into, priority, noteFailure);
      }
    } finally {
      this.reads.delete(read);
    }
    if (!read.disturbed) return;
    if (failed.size === 0 || !this.hasChoice || into.length === blockBytes) throw error;
    // The sources may each have failed in a different place.
    const half = ceilToBlock(into.length / 2);
    await this.read(key, offset, into.subarray(0, half), priority, suspect);
    await this.read(key, offset + half, into.subarray(half), priority, suspect);
  }

  private follow(
    { ingredients }: Recipe,
    offset: number,
    into: Buffer,
    priority: Priority,
    noteFailure: (column: Column, range: Range, cause: unknown) => void,
  ): Promise<void> {
    const sum = new XorSum(this.chain, into);
    const add = ({ source, start, end, shift, factor }: Ingredient): Promise<void> =>
      sum.addRead(start - offset, end - start, factor, async (blocks) => {
        // At once, as it may not stay in memory.
        if (!(source instanceof Column)) return void source.buffer.copy(blocks, 0, start + shift, end + shift);
        const read = readerOf(this.chain, source, priority);
        await patiently(() => read(start + shift, blocks)).catch((error: unknown) =>
          noteFailure(source, { start, end }, error),
        );
      });
    return allDone(ingredients.map(add));
  }
}

const isAiling = ({ nearest }: Column): boolean => nearest?.state === 'silent' || nearest!.drive.sluggishness.isShunned;
