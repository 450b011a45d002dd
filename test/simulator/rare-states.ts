// States that few seeds reach, and in which a fault has once been found. A run counts the seeds that reach each.
import type { Engine } from '../../journal/engine.js';
import type { Link } from '../../layout/pool/link.js';
import type { Scenario } from './scenario.js';

interface RareState {
  holds(engine: Engine): boolean;
  /** Whether a seed is worth trying for it. */
  suits(scenario: Scenario): boolean;
  /** Where the search for one begins. */
  readonly firstSeed: number;
}

const isAsleep = ({ members }: Link): boolean => members.some(({ drive }) => drive.asleep);

export const headIsCrowded = ({ chain: { head } }: Engine): boolean =>
  head.areas.freeSegments <= head.geometry.segments / 8;

const fillsUp = ({ profile }: Scenario): boolean => ['full', 'crowded', 'indexed'].includes(profile);
const linksOf = ({ sizes, format }: Scenario): number => sizes.length / format.stripe / (format.mirror ? 2 : 1);
const crowdsSpare = (it: Scenario): boolean =>
  it.profile === 'indexed' && it.options.spare && linksOf(it) > 1 && !it.helpers.meta && !it.helpers.landing;

export const rareStates: Record<string, RareState> = {
  'the spare has no room while every disk is awake': {
    holds: ({ spare, chain }) => spare.trouble === 'no room' && !chain.links.some(isAsleep),
    suits: crowdsSpare,
    firstSeed: 149,
  },
  'new data has gone into gaps': {
    holds: ({ allocator }) => allocator.gaps.takenBytes > 0,
    suits: (it) => it.profile === 'bulk' && it.options.fillsGaps === 'always',
    firstSeed: 1,
  },
  'parity stands in for the head of a crowded pool': {
    holds: (engine) => engine.chain.head.isStoodIn && headIsCrowded(engine),
    suits: (it) =>
      fillsUp(it) &&
      it.trouble === 'member' &&
      it.helpers.parity !== undefined &&
      it.sizes.length === 1 &&
      !it.helpers.landing,
    firstSeed: 4098,
  },
};
