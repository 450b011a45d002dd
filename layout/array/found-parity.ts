// Reads the parity disks at a mount, and decides which of them can be used.
import { asFault, DozeError } from '../base/errors.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Anchor } from '../format/anchor.js';
import type { Envelopes } from '../format/envelope.js';
import { voidAtOf } from '../format/label.js';
import { isUnfinishedHeir, type LinkShape } from '../format/membership.js';
import type { LayoutOptions } from '../format/options.js';
import { readParity, type StoredParity } from '../parity/log-format.js';
import type { Link } from '../pool/link.js';
import type { Cover } from './absences.js';
import type { Assembly } from './assemble.js';

export interface FoundParity {
  readonly link: Link;
  readonly stored: StoredParity;
  /** Its log may lack changes. */
  readonly isDamaged?: boolean;
}

export function coverOf(parities: readonly FoundParity[]): Cover {
  const maps = parities.map(({ stored }) => stored.map).filter(({ state }) => state.isComplete);
  return { rows: maps.map(({ row }) => row), left: [...new Set(maps.flatMap(({ state }) => state.left))] };
}

/** Those that are not void. */
export async function findParities(
  assembly: Assembly,
  anchor: Anchor,
  envelopes: Envelopes,
  { degraded }: LayoutOptions,
): Promise<FoundParity[]> {
  const { chain, absences } = assembly;
  for (const voids of absences.voids(anchor)) chain.parity.hear(voids);
  const read = async (shape: LinkShape, nth: number) => {
    const link = assembly.parityCandidate(anchor, shape);
    const reading = link && readParity(link, voidAtOf(chain.parity.voids, shape.number), envelopes);
    const outcome = await reading?.catch(asFault);
    const [error, stored] = outcome instanceof DozeError ? [outcome] : [undefined, outcome];
    const isDamaged = stored && (stored.counts.batches < anchor.parityBatches[nth] || (stored.damage && !anchor.clean));
    const isLacking = (!link || error || stored?.damage === 'no map') && !isUnfinishedHeir(anchor, shape.number);
    return {
      number: shape.number,
      error,
      isLacking,
      isDamaged,
      found: link && stored ? [{ link, stored, isDamaged }] : [],
    };
  };
  const all = await Promise.all(anchor.links.filter(({ role }) => role === 'parity').map(read));
  const sound = all.flatMap(({ found, isDamaged }) => (isDamaged ? [] : found));
  const lacking = all.filter(({ isLacking }) => isLacking);
  const withMaps = all.flatMap(({ found, isLacking }) => (isLacking ? [] : found));
  absences.refuseToVoid(
    anchor,
    lacking.map(({ number }) => number),
    coverOf(withMaps),
  );
  for (const { message } of lacking.flatMap(({ error }) => error ?? [])) {
    // It may know that another disk has fallen behind.
    if (!degraded)
      throw new Refusal(
        'parity-missing',
        [remedy.reconnect, remedy.mount('degraded')],
        `${message}; check it, or go on with -o degraded, which builds its parity anew`,
      );
    chain.host.warn(`${message}; its parity is built anew`);
  }
  // A damaged map would mislead where a sound one is enough.
  const isEnough = absences.isAllCovered(anchor, coverOf(sound));
  for (const { link } of all.flatMap(({ found, isDamaged }) => (isDamaged ? found : []))) {
    const next = isEnough ? 'its parity is built anew' : 'run dozefs scrub';
    chain.host.warn(`The log of ${link.name}, a parity disk, is damaged; ${next}`);
  }
  return isEnough ? sound : all.flatMap(({ found }) => found);
}
