// States that few seeds reach, and in which a fault has once been found. A run counts the seeds that reach each.
import type { Engine } from '../../journal/engine.js';
import type { Link } from '../../layout/pool/link.js';

const isAsleep = ({ members }: Link): boolean => members.some(({ drive }) => drive.asleep);

export const headIsCrowded = ({ chain: { head } }: Engine): boolean =>
  head.areas.freeSegments <= head.geometry.segments / 8;

export const rareStates: Record<string, (engine: Engine) => boolean> = {
  'the spare has no room while every disk is awake': ({ spare, chain }) =>
    spare.trouble === 'no room' && !chain.links.some(isAsleep),
  'the spare needs room on a head that sleeps': ({ spare, chain }) =>
    spare.trouble === 'no room' && isAsleep(chain.head),
  'parity stands in for the head of a crowded pool': (engine) => engine.chain.head.isStoodIn && headIsCrowded(engine),
  'a slow read holds a disk that is being removed': ({ chain }) =>
    chain.links.some(({ leaving, areas }) => leaving && areas.liveBytes === 0 && areas.anyPinnedFrom(0)),
};
