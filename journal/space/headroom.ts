// How many free segments a pool wants beyond those that the budget demands, so that writers need not wait.
import type { Chain } from '../../layout/pool/chain.js';
import type { JournalOptions } from '../api/options.js';
import type { Budget } from './budget.js';

/** Units that writers have to spare when nobody has to wait. */
const comfortableUnits = 4;
/** A checkpoint should free this share of the index's size, since it may have to write all of it. */
export const gainPerIndexByte = 1 / 8;
/**
 * The share of the pool's unused bytes to have as free segments. More makes cleaning dearer, since less
 * dead space is left to find, but a chain needs long free stretches or its head would never rest.
 */
const freeShare = { single: 0.1, chain: 0.3 };

export class Headroom {
  constructor(
    private readonly chain: Chain,
    private readonly budget: Budget,
    private readonly options: Pick<JournalOptions, 'cleanAheadShare' | 'fillsGaps'>,
  ) {}

  get comfortableBytes(): number {
    const { budget } = this;
    return Math.max(comfortableUnits * budget.unitBytes, gainPerIndexByte * budget.indexBytes);
  }

  get wantsGaps(): boolean {
    const { fillsGaps } = this.options;
    return fillsGaps === 'when short' ? this.lackingBytes() > 0 : fillsGaps === 'always';
  }

  /** What the pool lacks, if gaps will take so much. They cannot stand in for the least that writers need. */
  lackingBytes(gapBytes = 0): number {
    const { budget, chain } = this;
    const share = this.options.cleanAheadShare ?? (chain.dataLinks.length > 1 ? freeShare.chain : freeShare.single);
    const { totalBytes, freeBytes } = budget.space();
    const aheadBytes = share * Math.min(freeBytes, totalBytes / 3);
    const coveredBytes = Math.min(gapBytes, aheadBytes + budget.bufferedBytes);
    return comfortableUnits * budget.unitBytes + aheadBytes - coveredBytes - budget.spareBytes('grow');
  }
}
