// Makes a claim wait until free segments cover it, and has them won back meanwhile.
import { Refusal, remedy } from '../../layout/base/problem.js';
import { Wait } from '../api/attempt.js';
import { grows, type Budget, type Claim } from './budget.js';

/** Whoever can turn dead space into free segments. */
export interface Reclaimer {
  /** By any means. Returns whether it became `enough`. */
  tryToMakeRoom(enough: () => boolean): Promise<boolean>;
  /** The same without moving data, for which it may be the mover that waits. */
  compactIndex(enough: () => boolean): Promise<boolean>;
}

export class Room {
  constructor(
    readonly budget: Budget,
    /** It claims room itself, so it is made later. */
    private readonly reclaimer: () => Reclaimer,
  ) {}

  /** May wait. Accepted data takes its segment out of what is promised to it. */
  requireSegment(claim: 'accepted' | 'mover'): void {
    const { budget } = this;
    const fits = (): boolean =>
      budget.spareBytes(claim) >= (claim === 'mover' ? budget.unitBytes : 0) && budget.freeSegmentBytes > 0;
    if (!fits()) throw this.waitFor(claim, 0, fits);
  }

  waitFor(claim: Claim, bytes: number, fits: () => boolean): Wait {
    if (!grows(claim)) return new Wait(this.insistOn(claim, fits));
    // The cleaner may find damage, and with it that the pool is full.
    return new Wait(this.make(() => fits() || this.budget.leftBytes(claim) < bytes));
  }

  async make(enough: () => boolean): Promise<void> {
    if (await this.reclaimer().tryToMakeRoom(enough)) return;
    throw new Refusal(
      'no-room',
      [remedy.add, remedy.delete],
      'The pool has no room left that can be cleaned; delete files or add a disk',
    );
  }

  private async insistOn(claim: Claim, fits: () => boolean): Promise<void> {
    const reclaimer = this.reclaimer();
    if (await reclaimer.compactIndex(fits)) return;
    if (claim !== 'mover' && (await reclaimer.tryToMakeRoom(fits))) return;
    this.budget.pinch();
    if (!(await reclaimer.compactIndex(fits)))
      throw new Refusal('no-room', [remedy.add, remedy.delete], 'The pool has no room left; add a disk');
  }
}
