// A quick look at a parity disk, beside the callers' writes. It holds nothing up and mends nothing: a group that has
// changed meanwhile is doubted like one that is wrong, and check.ts tells them apart.
import type { Job } from '../base/job.js';
import type { Range } from '../base/spans.js';
import { sweep, type Remainder, type Stop } from '../base/sweep.js';
import { allDone, succeeds } from '../disk/drive.js';
import type { Chain } from '../pool/chain.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { Interrupted } from './interrupted.js';
import { sumOf } from './map.js';
import type { ParityDisk } from './parity-disk.js';
import { isBlank, readerOf, XorSum } from './reading.js';

const priority = 'job';

/** `advance` hears of the bytes of data that each group has. */
export function siftParity(
  lifecycle: Lifecycle,
  disk: ParityDisk,
  left: Remainder,
  job: Job,
  goesOn: () => boolean,
  advance: (bytes: number) => void = () => {},
): Promise<void> {
  const { plan, slotOf, copiedOf } = disk.map;
  const unitFrom = (offset: number): Range | undefined => {
    for (let group = plan.groupAt(offset); group < plan.groups; group++)
      if (slotOf[group] !== 0 || copiedOf.has(group)) return plan.rangeOf(group);
    return undefined;
  };
  function* stops(): Generator<Stop> {
    for (const unit of left.units(unitFrom, goesOn)) {
      const group = new GroupLook(lifecycle.chain, disk, plan.groupAt(unit.start));
      const visit = (piece: Range): Promise<void> =>
        lifecycle.stopping ? Promise.reject(new Interrupted()) : group.read(piece);
      const leave = (isComplete: boolean): void => {
        if (isComplete) left.note(unit, group.isSound);
        advance(group.dataBytes);
      };
      yield { ...unit, visit, leave };
    }
  }
  return sweep(stops(), job);
}

class GroupLook {
  dataBytes = 0;
  private hasFault = false;
  /** By column: what the map says, less what has been read. */
  private readonly sums = new Map<number, number>();

  constructor(
    private readonly chain: Chain,
    private readonly disk: ParityDisk,
    private readonly group: number,
  ) {
    for (const [key, { sums }] of disk.map.shares) this.sums.set(key, sums[group]);
  }

  get isSound(): boolean {
    return !this.hasFault && [...this.sums.values()].every((sum) => sum === 0);
  }

  async read(piece: Range): Promise<void> {
    if (this.hasFault) return;
    const looks = [this.addUp(piece), ...[...this.sums.keys()].map((key) => this.compareCopies(key, piece))];
    if (!(await succeeds(allDone(looks)))) this.hasFault = true;
  }

  private async addUp(piece: Range): Promise<void> {
    const { chain, disk, group, sums } = this;
    const { map, link } = disk;
    if (map.slotOf[group] === 0) return;
    const [bytes, shift] = [piece.end - piece.start, map.shiftOf(group)];
    await chain.buffers.lend(bytes, async (buffer) => {
      const total = new XorSum(chain, buffer);
      const ofColumn = (key: number): Promise<void>[] =>
        map
          .shareOf(key)
          .covered.within(piece)
          .map(({ start, end }) =>
            total.addRead(start - piece.start, end - start, disk.factorOf(key), async (blocks) => {
              await this.readColumn(key, start, blocks);
              sums.set(key, (sums.get(key)! - sumOf(blocks, start)) >>> 0);
            }),
          );
      const ofParity = total.addRead(0, bytes, 1, (blocks) => link.read(piece.start + shift, blocks, { priority }));
      await allDone([ofParity, ...[...sums.keys()].flatMap(ofColumn)]);
      if (!isBlank(buffer)) this.hasFault = true;
    });
  }

  private async compareCopies(key: number, piece: Range): Promise<void> {
    const { map, link } = this.disk;
    for (const { start, end, value } of map.shareOf(key).copies.within(piece)) {
      await this.chain.buffers.lend(2 * (end - start), async (both) => {
        const [own, copy] = [both.subarray(0, end - start), both.subarray(end - start)];
        await allDone([this.readColumn(key, start, own), link.read(start + value, copy, { priority })]);
        if (!own.equals(copy)) this.hasFault = true;
      });
    }
  }

  private readColumn(key: number, start: number, into: Buffer): Promise<void> {
    this.dataBytes += into.length;
    return readerOf(this.chain, this.chain.columnOfKey(key), priority)(start, into);
  }
}
