// Which segments to clean, and on which link, as pure functions.
import { Use, type Areas } from '../../layout/pool/areas.js';

export interface Victim {
  readonly area: number;
  /** The part of the segment that cleaning wins. */
  readonly deadShare: number;
  readonly score: number;
}

export interface Criteria {
  readonly count: number;
  readonly minDeadShare: number;
  /** Now, on the scale of `Areas.born`. Undefined picks the emptiest segments, whatever their age. */
  readonly now: number | undefined;
  usable(area: number): boolean;
}

/** Cost-benefit, as in Sprite LFS: old data is likely to stay, so the room it gives up is worth more. */
export function bestVictims({ use, live, born, geometry }: Areas, criteria: Criteria): Victim[] {
  const { count, minDeadShare, now } = criteria;
  const best: Victim[] = [];
  const trim = (): number => {
    best.sort((a, b) => b.score - a.score).splice(count);
    return best.length < count ? -Infinity : best[count - 1].score;
  };
  for (let area = 0, least = -Infinity; area < use.length; area++) {
    const deadShare = 1 - live[area] / geometry.segmentBytes;
    if (use[area] !== Use.data || live[area] === 0 || deadShare < minDeadShare) continue;
    const score =
      (deadShare / (2 - deadShare)) * (now === undefined ? 1 : Math.sqrt(1 + Math.max(0, now - born[area])));
    if (score > least && criteria.usable(area) && best.push({ area, deadShare, score }) >= 2 * count) least = trim();
  }
  trim();
  return best;
}

export interface Offer {
  readonly head: boolean;
  readonly asleep: boolean;
  /** Of its best victim. */
  readonly deadShare: number;
}

/** Below this a link cannot be said to give space, and only the size of the win counts. */
const worthwhileShare = 0.1;

/** Reads stay off the head, and sleeping disks asleep, where possible. Waiting writers cannot wait for a spin-up. */
export function chooseOffer<T extends Offer>(offers: readonly T[], pressed: boolean): T | undefined {
  const rank = ({ head, asleep, deadShare }: Offer): number => {
    if (deadShare < worthwhileShare) return 0;
    if (head) return pressed ? 2 : 1;
    return asleep ? (pressed ? 1 : 2) : 3;
  };
  return offers.toSorted((a, b) => rank(b) - rank(a) || b.deadShare - a.deadShare)[0];
}
