// Goes through the extents of the index in steps, with a turn of the event loop between them.
import { nextTurn, type Clock } from '../../layout/base/host.js';
import type { Bytes } from '../../layout/base/packing.js';
import { attempt } from '../api/attempt.js';
import { endOfKeys, idOf, JournalKind, keyAfter, keyOf, kindOf, type Id } from '../api/keys.js';
import { maxListBytes, type View } from '../api/logical-disk.js';
import { extentKey, extentsOfEntry, piecesIn, type Extent } from '../format/extent.js';
import { extentsOfPiece } from '../format/kept.js';

const entriesPerStep = 1024;
const listEntriesPerStep = 128;

/** One step: the extents among so many entries, and where the next step begins. May wait. */
export function extentsFrom(index: View, from: Bytes, to: Bytes, entries: number): { extents: Extent[]; next: Bytes } {
  const found = index.scan(from, to, entries);
  const extents = found.flatMap(extentsOfEntry);
  return { extents, next: found.length < entries ? to : keyAfter(found[entries - 1].key) };
}

/** The extents under `from <= key < to`. They may have changed by the time a step is used. */
export async function* extentsBetween(index: View, clock: Clock, from: Bytes = '', to: Bytes = endOfKeys) {
  for (let next = from; ; await nextTurn(clock)) {
    const step = await attempt(() => extentsFrom(index, next, to, entriesPerStep));
    yield step.extents;
    if ((next = step.next) === to) return;
  }
}

export const extentsOfList = (index: View, clock: Clock, list: Id): AsyncGenerator<Extent[]> =>
  extentsBetween(index, clock, extentKey(list, 0), extentKey(list, maxListBytes + 1));

/** The same with those that it shares with clones. */
export async function* shownExtentsOf(index: View, clock: Clock, list: Id): AsyncGenerator<Extent[]> {
  for (let from = 0; ; await nextTurn(clock)) {
    const { pieces, extents } = await attempt(() => {
      const pieces = piecesIn(index, list, from, maxListBytes, entriesPerStep);
      return { pieces, extents: pieces.flatMap((piece) => extentsOfPiece(index, piece)) };
    });
    yield extents;
    if (pieces.length < entriesPerStep) return;
    from = pieces[entriesPerStep - 1].end;
  }
}

/** Those that have data, in order. */
export async function* listsWithData(index: View, clock: Clock): AsyncGenerator<Id> {
  for (let next: Bytes = ''; ; await nextTurn(clock)) {
    const entries = await attempt(() => index.scan(next, endOfKeys, listEntriesPerStep));
    const lists = new Set(entries.filter(({ key }) => kindOf(key) === JournalKind.extent).map(({ key }) => idOf(key)));
    yield* lists;
    if (entries.length < listEntriesPerStep) return;
    const { key } = entries[listEntriesPerStep - 1];
    next = kindOf(key) === JournalKind.extent ? keyOf(idOf(key), JournalKind.extent + 1) : keyAfter(key);
  }
}
