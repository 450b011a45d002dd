// Parity counts on dead blocks too. Taking them out of it costs two more passes, so a copy to a new disk carries them
// along. This adds up what the copy has sent, which tells the groups that the new disk has just as parity knows them.
import type { Range } from '../base/spans.js';
import type { ParityDisk } from './parity-disk.js';
import { sumOver } from './recall.js';

export class Carried {
  /** For each group that has dead blocks. */
  private readonly sums = new Map<ParityDisk, Map<number, number>>();

  constructor(
    private readonly disks: () => readonly ParityDisk[],
    private readonly key: number,
  ) {}

  isWanted(range: Range): boolean {
    return this.disks().some(({ map }) => map.shareOf(this.key).covered.overlaps(range));
  }

  noteSent(start: number, blocks: Buffer): void {
    const { key } = this;
    for (const disk of this.disks()) {
      const { map, groups } = disk;
      const sums = this.sums.get(disk) ?? this.sums.set(disk, new Map()).get(disk)!;
      for (const [group, part] of map.plan.byGroup({ start, end: start + blocks.length })) {
        if (groups.deadBytesOf(key, [group]) === 0) continue;
        const sum = sumOver(blocks, start, map.shareOf(key).covered.within(part));
        sums.set(group, ((sums.get(group) ?? 0) + sum) >>> 0);
      }
    }
  }

  /** False too if the group has changed meanwhile, or any of it was sent twice. */
  has(disk: ParityDisk, group: number): boolean {
    return this.sums.get(disk)?.get(group) === disk.map.shareOf(this.key).sums[group];
  }
}
