// When the landing link is emptied, as a pure function.

/** Why the hard disks are written. */
export type Occasion = 'full' | 'age' | 'window' | 'awake' | 'spare' | 'command';

export interface LandingFacts {
  /** Of the room that the index leaves for files, the shares that are taken and that are live. */
  readonly usedShare: number;
  readonly liveShare: number;
  /** Since the hard disks last had everything. */
  readonly ageMs: number;
  /** 0 is no limit. */
  readonly maxAgeMs: number;
  readonly idleMs: number;
  /** It is `drain_at`, and the link has not been emptied since that began. */
  readonly isInWindow: boolean;
  /** All the disks that a move would write to are turning. */
  readonly isAwake: boolean;
  /** The spare index needs the landing link for some of its files. */
  readonly isSparePartial: boolean;
  /** Since the last move began. Otherwise all that is left on the link is unreadable. */
  readonly hasChanged: boolean;
}

/** The rest takes what arrives while the disks spin up and the move begins. */
export const highShare = 3 / 4;
/** So little is cheaper to rewrite on flash than to wake a disk for. */
const compactedShare = 1 / 8;
/** Most of what dies young has by then. */
const leastAgeMs = 3_600_000;

export function nextStep(facts: LandingFacts): Occasion | 'compact' | undefined {
  const { ageMs, maxAgeMs } = facts;
  if (facts.isSparePartial) return 'spare';
  if (facts.liveShare > 0 && facts.hasChanged) {
    if (maxAgeMs > 0 && ageMs >= maxAgeMs) return 'age';
    if (facts.isInWindow) return 'window';
    // The last move must not be what has kept them turning.
    if (facts.isAwake && ageMs >= Math.max(leastAgeMs, 2 * facts.idleMs)) return 'awake';
  }
  if (facts.usedShare < highShare) return undefined;
  return facts.liveShare < compactedShare ? 'compact' : 'full';
}
